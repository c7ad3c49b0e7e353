"""Sets of states and of controls, and regular grids.

Inside the package n points of dimension d are an array of shape (d, n). A continuous set is
searched in reference coordinates, which fill the cube [-1, 1]^d or the unit ball.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpnb._checks import Array, floats, integer, positive, require_memory, show, spacings

__all__ = ["Ball", "Box", "Finite", "grid"]

_FAR = math.asinh(1e4)  # an unbounded axis is searched out to 1e4, on a logarithmic scale


class Box:
    """The points between `lower` and `upper`. Scalar bounds give points with no component axis.

    A `periodic` axis wraps round: its two bounds are the same point. Bounds may be infinite.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, periodic: ArrayLike = False) -> None:
        low, high = floats("lower", lower), floats("upper", upper)
        sizes = {bound.size for bound in (low, high) if bound.ndim}
        if max(low.ndim, high.ndim) > 1 or len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"lower and upper must be numbers or lists of one length, got {low} and {high}"
            )
        self._scalar = not sizes
        self.dim: int = max(sizes, default=1)
        self.lower: Array = np.full(self.dim, low)
        self.upper: Array = np.full(self.dim, high)
        if np.any((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)):
            raise ValueError(
                f"lower must be below upper, got lower={show(low)} and upper={show(high)}; "
                "swap the bounds that are the wrong way round. A Box takes all the lower bounds "
                "and then all the upper ones, not a range for each axis"
            )
        flags = np.asarray(periodic)
        if flags.shape not in ((), (self.dim,)) or flags.dtype != bool:
            raise ValueError(
                f"periodic must be True or False, once or for each of the {self.dim} axes, "
                f"got {periodic!r}"
            )
        self.periodic: Array = np.full(self.dim, flags)
        self._width: Array = self.upper - self.lower
        self._bounded = bool(np.isfinite(self._width).all())
        if not np.isfinite(self._width[self.periodic]).all():
            raise ValueError(f"a periodic axis needs finite bounds, got {self!r}")

    def __repr__(self) -> str:
        bounds = f"{show(self.lower)}, {show(self.upper)}".replace("(", "[").replace(")", "]")
        wraps = f", periodic={self.periodic.tolist()}" if self.periodic.any() else ""
        return f"Box({bounds}{wraps})"

    def _wrap(self, x: Array) -> Array:
        """The same points, with periodic coordinates brought between their bounds."""
        if self.periodic.any():
            x = x.copy()
            for k in np.flatnonzero(self.periodic):
                x[k] -= np.floor((x[k] - self.lower[k]) / self._width[k]) * self._width[k]
        return x

    def _clip(self, x: Array) -> Array:
        clipped = np.maximum(self._wrap(x), self.lower[:, None])
        return np.minimum(clipped, self.upper[:, None], out=clipped)

    def _contains(self, x: Array) -> Array:
        x = self._wrap(x)
        return np.all(np.abs(self._clip(x) - x) <= 1e-9 * (1 + np.abs(x)), axis=0)

    def _around(self, x: Array, lengths: Array) -> list[Array]:
        """The points x moved each way along each axis, by that axis's length, and kept inside."""
        shifts = np.vstack([np.diag(lengths), -np.diag(lengths)])
        return [self._clip(x + shift[:, None]) for shift in shifts]

    def _mesh(self, counts: ArrayLike) -> Array:
        """A regular grid from bound to bound."""
        sizes = np.broadcast_to(counts, self.dim)
        return mesh([np.linspace(self.lower[k], self.upper[k], sizes[k]) for k in range(self.dim)])

    def _counts(self, count: int) -> Array:
        counts = np.where(np.isfinite(self._width), count, 2 * (count // 2) + 17)
        return np.where(self._width > 0, counts, 1)

    def _sample(self, count: int) -> tuple[Array, Array]:
        """Reference points, `count` on a bounded axis, and their spacing on each axis."""
        counts = self._counts(count)
        return mesh([np.linspace(-1, 1, n) for n in counts]), 2 / np.maximum(counts - 1, 1)

    def _at(self, s: Array) -> Array:
        """The points with reference coordinates s."""
        x = np.empty(s.shape)
        for k, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if math.isfinite(high - low):
                x[k] = (1 - s[k]) * (low / 2) + (1 + s[k]) * (high / 2)
            elif math.isfinite(low):
                x[k] = low + np.sinh(_FAR * (1 + s[k]) / 2)
            elif math.isfinite(high):
                x[k] = high - np.sinh(_FAR * (1 - s[k]) / 2)
            else:
                x[k] = np.sinh(_FAR * s[k])
        return x


class Ball:
    """The vectors of `dim` components whose Euclidean length is at most `radius`."""

    _scalar = False

    def __init__(self, radius: float, dim: int) -> None:
        self.radius = positive("radius", radius)
        self.dim = integer("dim", dim, 1)

    def __repr__(self) -> str:
        return f"Ball({self.radius:g}, {self.dim})"

    def _contains(self, x: Array) -> Array:
        return np.linalg.norm(x, axis=0) <= self.radius * (1 + 1e-9)

    def _sample(self, count: int) -> tuple[Array, Array]:
        cube = mesh([np.linspace(-1, 1, count)] * self.dim)  # its shells become spheres
        length = np.maximum(np.linalg.norm(cube, axis=0), 1e-300)
        return cube * (np.abs(cube).max(axis=0) / length), np.full(self.dim, 2 / (count - 1))

    def _at(self, s: Array) -> Array:
        return self.radius * s


class Finite:
    """A list of controls: numbers, or vectors of one length."""

    def __init__(self, points: ArrayLike) -> None:
        values = floats("points", points)
        if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
            raise ValueError(
                "points must list one or more finite numbers, or vectors of one length, "
                f"got {points!r}"
            )
        self._scalar = values.ndim == 1
        self.points: Array = values.copy()
        self.dim: int = 1 if self._scalar else values.shape[1]

    def __repr__(self) -> str:
        return f"Finite({self.points.tolist()})"

    def _sample(self, count: int) -> tuple[Array, Array]:
        return self.points.reshape(-1, self.dim).T, np.zeros(self.dim)

    def _at(self, s: Array) -> Array:
        return s


Controls = Box | Ball | Finite


def grid(lower: ArrayLike, upper: ArrayLike, dx: ArrayLike) -> Array:
    """The multiples of `dx` from `lower` to `upper`, both included.

    The shape is (n,) for scalar bounds and (d, n) otherwise. `dx` may differ between axes.
    """
    box = Box(lower, upper)
    if not box._bounded:
        raise ValueError(f"a grid needs finite bounds, got {box!r}")
    steps = spacings(dx, box.dim)
    with np.errstate(over="ignore"):
        first, last = np.ceil(box.lower / steps - 1e-9), np.floor(box.upper / steps + 1e-9)
        count = float(np.prod(last - first + 1))
    if not count:
        raise ValueError(f"no multiple of dx={show(steps)} lies in {box!r}; use a smaller dx")
    require_memory(24 * box.dim * count, f"A grid of {count:.3g} points", "Use a larger dx")
    points = mesh([np.arange(first[k], last[k] + 1) * steps[k] for k in range(box.dim)])
    for bound in box.lower[:, None], box.upper[:, None]:  # undo rounding at the ends
        points = np.where(np.abs(points - bound) <= 1e-9 * steps[:, None], bound, points)
    return points[0] if box._scalar else points


def mesh(axes: Sequence[Array]) -> Array:
    """All combinations of the coordinates on each axis, the last axis varying fastest."""
    return np.array(np.meshgrid(*axes, indexing="ij", copy=False)).reshape(len(axes), -1)


def as_points(name: str, x: Any, dim: int, scalar: bool) -> tuple[Array, tuple[int, ...]]:
    """A user's points as an array of shape (dim, n), and the shape that results should take."""
    if not scalar and isinstance(x, list | tuple) and len(x) == dim:
        parts = [floats(name, part) for part in x]
        try:
            x = np.broadcast_arrays(*parts)
        except ValueError:
            shapes = [part.shape for part in parts]
            raise ValueError(f"the components of {name} need one shape, got {shapes}") from None
    points = floats(name, x)
    if scalar or (dim == 1 and points.ndim == 0):
        points = points[None]
    if points.shape[:1] != (dim,):
        hint = f"It looks transposed: pass {name}.T" if points.shape[-1:] == (dim,) else ""
        raise ValueError(
            f"{name} must have its {dim} components first, as in shape ({dim},) or ({dim}, n), "
            f"got shape {points.shape}. {hint}".strip()
        )
    if not np.isfinite(points).all():
        raise ValueError(f"{name} must be finite, got {x}")
    return points.reshape(dim, math.prod(points.shape[1:])), points.shape[1:]
