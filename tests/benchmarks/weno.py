"""The peer: hj_reachability, given our Hamiltonian and tight bounds on its speeds."""

from functools import cache

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np

LEVELS = {"very_high": "WENO5", "high": "WENO3", "medium": "ENO2", "low": "upwind"}


class _Dynamics(hj.Dynamics):
    def __init__(self, hamiltonian, speeds):
        self._hamiltonian, self._speeds = hamiltonian, speeds

    def hamiltonian(self, state, time, value, grad_value):
        return self._hamiltonian(jnp, state, grad_value)

    def partial_max_magnitudes(self, state, time, value, grad_value_box):
        steepest = jnp.maximum(jnp.abs(grad_value_box.lo), jnp.abs(grad_value_box.hi))
        return jnp.array(self._speeds(jnp, state, steepest))

    def __call__(self, *arguments):
        raise NotImplementedError("the Hamiltonian is given in closed form")

    optimal_control_and_disturbance = __call__


_dynamics = cache(_Dynamics)  # one instance for each problem, so that it compiles once


def prepare(case, nodes, level):
    """A function that solves to a given time. Grid and terminal values are not in its time."""
    problem, box = case.problem, case.problem.states
    sign = 1 if problem.sense == "max" else -1
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(box.lower, box.upper),
        (nodes,) * box.dim,
        (hj.boundary_conditions.extrapolate,) * box.dim,
    )
    x = np.array(np.meshgrid(*case.axes(nodes), indexing="ij")).squeeze()
    phi = jnp.array(sign * problem.exact(x, 0.0))
    settings = hj.SolverSettings.with_accuracy(level)
    dynamics = _dynamics(case.hamiltonian, case.speeds)

    def solve(horizon=problem.horizon):
        values = hj.step(settings, dynamics, grid, 0.0, phi, -horizon, progress_bar=False)
        return sign * np.asarray(values.block_until_ready())

    return solve
