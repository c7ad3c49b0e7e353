"""Problems with known solutions: the paper's four, then others that test what it leaves out.

Each function returns a Problem whose `exact(x, time_to_go)` is its value.
"""

from typing import Any

import numpy as np

from mpnb._checks import Array, positive
from mpnb.problem import Problem
from mpnb.sets import Box

__all__ = ["distance", "falcone_1", "falcone_2", "linear_quadratic"]


def linear_quadratic(a: float = 0.3, horizon: float = 5.0) -> Problem:
    """Example 9: x' = u on the whole line, with the reward -(a x^2 + u^2) / 2."""
    root = np.sqrt(positive("a", a))

    def semigroup(x: Array, t: float, centre: Array, c: float) -> Any:
        """The Riccati flow of -(x - centre)^2 / (2c), written to stay finite for large t."""
        tanh, sech = np.tanh(root * t), 2 * np.exp(-root * t) / (1 + np.exp(-2 * root * t))
        form = (1 + c * root * tanh) * x**2 - 2 * sech * x * centre + centre**2
        return -form / (2 * (c + tanh / root))

    return Problem(
        dynamics=lambda x, u: u,
        running=lambda x, u: -(a * x**2 + u**2) / 2,
        states=Box(-np.inf, np.inf),
        controls=Box(-np.inf, np.inf),
        horizon=horizon,
        hamiltonian=lambda x, p: (p**2 - a * x**2) / 2,
        exact=lambda x, t: -root / 2 * np.tanh(root * t) * x**2,
        semigroup=semigroup,
    )


def distance(horizon: float = 1.0) -> Problem:
    """Example 10: lose 1 for each unit of time until an end of [-1, 1] is reached."""
    return Problem(
        dynamics=lambda x, u: np.where(np.abs(x) < 1, u, 0.0),
        running=lambda x, u: np.where(np.abs(x) < 1, -1.0, 0.0),
        states=Box(-1, 1),
        controls=Box(-1, 1),
        horizon=horizon,
        hamiltonian=lambda x, p: np.where(np.abs(x) < 1, np.abs(p) - 1, 0.0),
        exact=lambda x, t: -np.minimum(t, 1 - np.abs(x)),
    )


def falcone_1(horizon: float = 1.0) -> Problem:
    """Example 11: x' = -xu with u in [0, 1], and the reward x."""
    return Problem(
        dynamics=lambda x, u: -x * u,
        running=lambda x, u: x,
        states=Box(-1, 1),
        controls=Box(0, 1),
        horizon=horizon,
        hamiltonian=lambda x, p: x + np.maximum(-x * p, 0),
        exact=lambda x, t: x * np.where(x > 0, t, -np.expm1(-t)),
    )


def falcone_2(horizon: float = 1.0) -> Problem:
    """Example 12: x' = u(1 - |x|) with u in [-1, 1], and the reward -3(1 - |x|)."""
    return Problem(
        dynamics=lambda x, u: u * (1 - np.abs(x)),
        running=lambda x, u: -3 * (1 - np.abs(x)),
        states=Box(-1, 1),
        controls=Box(-1, 1),
        horizon=horizon,
        hamiltonian=lambda x, p: (np.abs(p) - 3) * (1 - np.abs(x)),
        exact=lambda x, t: 3 * (1 - np.abs(x)) * np.expm1(-t),
    )
