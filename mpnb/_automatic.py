"""Solve on finer and finer grids until successive solutions agree within a tolerance."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpnb._audit import Audit
from mpnb._checks import Array, TooLarge, count_steps, show, warn
from mpnb._search import default_samples
from mpnb._tangent_field import TangentField
from mpnb._vectorise import Vectorised
from mpnb.problem import Problem
from mpnb.sets import Ball, Box, Finite
from mpnb.tangent import TangentElements, default_steps

Region = Box | Ball | Callable[[Any], Any] | None

_RATIO = 1.5  # between the spacings, and the steps, of successive levels
_FIRST_CELLS = {1: 47, 2: 15, 3: 9, 4: 6}


@dataclass
class Level:
    """One solution, and what comparing it with the one before has shown.

    `change` is the largest difference, `broad` a gain that a twentieth of the region exceeds, and
    `ratio` the factor by which the change has fallen.
    """

    method: TangentElements
    field: TangentField
    change: float = np.inf
    broad: float = np.inf
    ratio: float | None = None
    estimate: float = np.inf
    tolerance: float = 0.0
    trouble: str = "one grid cannot tell its own error"


def refine_until(problem: Problem, tol: float | None, region: Region, time_limit: float) -> Level:
    """The first level whose estimated error on the region meets tol, or the last one affordable."""
    bounds, inside = _describe(region, problem.states)
    if not problem.states._bounded:
        problem = _enclose(problem, bounds, tol)
    box = problem.states
    cells = np.full(box.dim, _FIRST_CELLS.get(box.dim, 4))
    samples = max(default_samples(problem.controls) - 2 * (box.dim > 3), 3)
    method = TangentElements(tuple(box._width / cells), None, samples, 6)
    method._lattice(problem, 2)  # refuse a hopeless size before looking at the dynamics
    steps = default_steps(problem, box._width / cells, 8)
    level = Level(method, method._march(problem, steps))
    started, seconds = time.monotonic(), 0.0  # the first level may have waited for the compiler
    curved = False  # whether optimal controls have been seen to change along their paths
    for count in range(2, 100):
        cells = np.ceil(cells * _RATIO).astype(int)
        # Long steps lose value over wide areas. If they do not, they need hardly be shortened,
        # least of all to under two cells, where interpolation adds more error than is saved.
        short = steps * _RATIO > default_steps(problem, box._width / cells, 2)
        matters = level.broad > max(level.tolerance, level.change if short else 0) / 4
        if matters and not curved:
            loss = Audit(problem, level.field).holding_loss()
            matters = curved = loss > (level.tolerance or _tolerance(level.field, tol)) / 4
        steps = int(np.ceil(steps * (_RATIO if matters else 1.2)))
        samples += 2 * (count % (2 + 2 * problem.controls.dim) == 0)
        method = TangentElements(tuple(box._width / cells), None, samples, 6 + count // 2)
        now, budget = time.monotonic(), f"time_limit={time_limit:g} seconds"
        if count > 2 and now + 0.8 * seconds * _RATIO ** (box.dim + 1) > started + time_limit:
            break
        try:
            count_steps(problem.horizon, problem.horizon / steps)
            field = method._march(problem, steps, started + time_limit if count > 2 else np.inf)
        except TimeoutError:
            break
        except TooLarge:
            budget = "memory (mpnb.settings.max_memory)"
            break
        level = _compare(problem, level, Level(method, field), tol, bounds, inside)
        seconds = time.monotonic() - now
        if count > 2 and level.estimate <= level.tolerance:
            _add_search_loss(problem, level, bounds)
            if level.estimate <= level.tolerance:
                return level
            samples += samples - 1 if problem.controls.dim < 3 else 2
        fine_enough = field.lattice.size > (20_000 if box.dim > 1 else 140)
        if level.trouble.startswith("no state") and fine_enough:
            warn(
                "No state of the region has a feasible path, so the value is infinite there. If "
                "that is not so, a target or a passage is narrower than the grid: widen it."
            )
            return level
    _add_search_loss(problem, level, bounds)
    missed = "could not confirm" if level.estimate <= level.tolerance else "did not meet"
    wanted = f"tol={tol or level.tolerance:.2g}" if tol or level.tolerance else "the tolerance"
    warn(
        f"solve {missed} {wanted} within its budget of {budget}. The error estimate is "
        f"{level.estimate:.2g}: {level.trouble}. "
        "Raise the budget or tol, or give a region that avoids the trouble."
    )
    return level


def _tolerance(field: TangentField, tol: float | None) -> float:
    """A first idea of the tolerance, from the nodes alone."""
    values = field.nodes[-1, field.nodes[-1, :, 1] >= 0, 0]
    return tol or (0.01 * np.ptp(values) if values.size else 0.0)


def _add_search_loss(problem: Problem, level: Level, bounds: Box) -> None:
    """Count what the search of controls misses, which may be the same on every grid."""
    if isinstance(problem.controls, Finite):
        return
    lattice = level.field.lattice
    near = Box(bounds.lower - lattice.cell, bounds.upper + lattice.cell)
    nodes = [near._contains(lattice.points(part)) for part in lattice.parts()]
    audit = Audit(problem, level.field)
    loss = audit.search_loss(level.method._samples(problem), np.concatenate(nodes))
    if loss > level.estimate:
        level.estimate, level.trouble = loss, "a denser search finds better controls"


def _compare(
    problem: Problem,
    coarse: Level,
    fine: Level,
    tol: float | None,
    bounds: Box,
    inside: Callable[[Array], Array],
) -> Level:
    """Fill in the estimate of the finer level."""
    x = _scatter(bounds, fine.field)
    x = x[:, inside(x) & problem._model.allowed(x, 0.0)]
    if not x.size:
        raise ValueError("region holds no allowed state; it must overlap the states, off obstacles")
    old, new = (level.field.value(x, level.field.steps) for level in (coarse, fine))
    old_margin = coarse.field.ahead(x, coarse.field.steps)[1]
    both = np.flatnonzero(np.minimum(old, new) > -np.inf)
    unsure = np.mean(((old > -np.inf) != (new > -np.inf)) & (np.abs(old_margin) > 1.5))
    if 0 < both.size < old.size:  # next to infinite values no grid has a small largest error
        clear = both[_clear(problem, coarse.field, x[:, both])]
        both = clear if clear.size else both
    if not both.size:
        some = new.max() > -np.inf
        fine.trouble = "few states are feasible" if some else "no state has a feasible path"
        return fine

    errors, spread = np.abs(new[both] - old[both]), np.ptp(new[new > -np.inf])
    noise = 1e-9 * (1 + np.abs(new[both]).max())
    fine.tolerance = tol or max(0.01 * spread, 100 * noise)
    fine.change, fine.broad = max(errors.max(), noise), np.quantile(new[both] - old[both], 0.95)
    # Sum the changes to come as a geometric series, of a ratio no better than those seen.
    # One change may be small by luck, so it counts as at least second order from the one before.
    before = coarse.change if coarse.change < np.inf else fine.change * _RATIO
    fine.ratio = float(np.clip(before / fine.change, 1.35, 1.8))
    ratio = (fine.ratio + (coarse.ratio or fine.ratio)) / 2
    fine.estimate = max(fine.change, before / _RATIO**2) / (ratio - 1)
    fine.trouble = f"the grids differ most near x = {show(x[:, both[errors.argmax()]].round(3))}"
    if fine.change > 0.9 * before:
        fine.trouble += ", where the value may jump"
    if (close := np.mean(errors <= fine.tolerance / 2)) < 1:
        fine.trouble += f", and agree within tol/2 on {np.floor(100 * close):.0f}% of the region"
    if unsure > 0.01:
        fine.estimate, fine.trouble = np.inf, "the grids disagree on which states are feasible"
    elif (peak := _missed_peak(problem, fine.field)) > fine.estimate:
        fine.estimate, fine.trouble = peak, "the terminal payoff has a peak narrower than a cell"
    fine.estimate = float(fine.estimate)
    return fine


def _scatter(box: Box, field: TangentField) -> Array:
    """A few random points for each cell of the box, some of them on its faces and corners."""
    count = np.clip(8 / box.dim * np.prod(box._width / field.cell + 1), 4000, 400_000)
    s = np.random.default_rng(0).uniform(-1.04, 1.04, (box.dim, int(count)))
    return field.states._clip(box._at(np.clip(s, -1, 1)))


def _around(field: TangentField, x: Array) -> list[Array]:
    """The points one cell away from x along each axis."""
    shifts = np.vstack([np.diag(field.cell), -np.diag(field.cell)])
    return [field.states._clip(x + shift[:, None]) for shift in shifts]


def _clear(problem: Problem, field: TangentField, x: Array) -> Array:
    """Whether there is no infeasible state, other than an obstacle, a cell away from x."""
    clear = np.ones(x.shape[1], dtype=bool)
    for y in _around(field, x):
        clear &= (field.value(y, field.steps) > -np.inf) | ~problem._model.allowed(y, 0.0)
    return clear


def _missed_peak(problem: Problem, field: TangentField) -> float:
    """How far the terminal payoff rises above all that the grid holds of it nearby."""
    model, horizon = problem._model, problem.horizon
    x = field.states._at(np.random.default_rng(1).uniform(-1, 1, (model.dim, 1 << 14)))
    phi = np.where(model.allowed(x, horizon), model.terminal(x, horizon), -np.inf)
    x, phi = x[:, phi > -np.inf], phi[phi > -np.inf]
    excess = phi - field.ahead(x, 0)[0]
    worst = np.argsort(excess)[-256:]
    nearby = np.max([field.ahead(y, 0)[0] for y in _around(field, x[:, worst])], axis=0)
    peaks = np.minimum(excess[worst], phi[worst] - nearby)
    return np.max(peaks[peaks < np.inf], initial=0.0)


def _describe(region: Region, states: Box) -> tuple[Box, Callable[[Array], Array]]:
    """The part of the states that bounds the region, and a test of membership."""
    hull, inside = states, states._contains
    if isinstance(region, Box | Ball):
        if region.dim != states.dim:
            raise ValueError(f"region must have the states' {states.dim} axes, got {region!r}")
        hull = region if isinstance(region, Box) else Box(-region.radius, region.radius)
        inside = inside if isinstance(region, Box) else region._contains
    elif region is not None and not callable(region):
        raise ValueError(f"region must be a Box, a Ball or a function of x, got {region!r}")
    wraps = states.periodic & np.isfinite(hull._width)
    lower = np.where(wraps, hull.lower, np.maximum(hull.lower, states.lower))
    upper = np.where(wraps, hull.upper, np.minimum(hull.upper, states.upper))
    if np.any(lower > upper):
        raise ValueError(f"region {region!r} lies outside the states {states!r}; make them overlap")
    bounds = Box(lower, upper)
    if not bounds._bounded:
        raise ValueError(
            f"the states {states!r} are unbounded, so say where the value is wanted: "
            "give solve a bounded region=mpnb.Box(lower, upper)"
        )
    if callable(region):
        probes = bounds._at(np.random.default_rng(0).uniform(-1, 1, (states.dim, 23)))
        test = Vectorised("region", region, {"x": probes}, [states._scalar])
        return bounds, lambda x: test(x) != 0
    return bounds, inside


def _enclose(problem: Problem, bounds: Box, tol: float | None) -> Problem:
    """The problem on a box so wide that moving its walls out leaves the region's values alone."""
    states, width = problem.states, np.where(bounds._width > 0, bounds._width, 1)
    cell = np.where(np.isfinite(states._width), states._width, 2 * width)
    cell = cell / (4 * (_FIRST_CELLS.get(states.dim, 4) // 4))
    x, steps, previous = bounds._mesh(5), 0, None
    for pad in 0.5, 1.5, 3.5, 7.5, 15.5:
        lower = np.where(np.isfinite(states.lower), states.lower, bounds.lower - pad * width)
        upper = np.where(np.isfinite(states.upper), states.upper, bounds.upper + pad * width)
        box = Box(lower, upper, states.periodic)
        box._scalar = states._scalar
        enclosed = replace(problem, states=box)
        steps = steps or default_steps(enclosed, cell)
        values = TangentElements(tuple(cell))._march(enclosed, steps).value(x, steps)
        if previous and values.max() > -np.inf:
            limit = tol or 0.01 * np.ptp(values[values > -np.inf])
            if np.allclose(values, previous[1], rtol=1e-9, atol=limit / 4):
                return previous[0]
        previous = enclosed, values
    warn(
        f"The unbounded states were cut to {box!r}, and the value on the region still depends on "
        "those walls, which the error estimate does not count. Give the states wider finite bounds."
    )
    return enclosed
