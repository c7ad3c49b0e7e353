"""Follow the dynamics over one time step, minding walls, obstacles and chances to stop."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpnb._checks import Array
from mpnb._model import Model

CLEAR = 4.0
"""The margin, in cells, of a path with nothing near it. One that meets an obstacle has -CLEAR."""

_ROUNDING = 1e-9  # in cells: a path that ends on a wall has not crossed it


class Arc:
    """RK4 paths from the points x. States have one more row, the payoff so far.

    The control is u throughout, or goes linearly from u to `u_end`. The user's functions only
    ever see points of the states, and see a wall only on a path that starts on it.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        u: Array,
        clock: float,
        dt: float | Array,
        substeps: int,
        u_end: Array | None = None,
    ) -> None:
        box, h = model.states, dt / substeps
        self.h, self.substeps, self.dt = h, substeps, dt
        self.y, self.k = np.empty((2, substeps + 1, model.dim + 1, x.shape[1]))
        self.y[0, :-1], self.y[0, -1] = x, 0
        inset = 1e-12 * np.where(np.isfinite(box._width), box._width, 1)
        low = np.minimum(x, np.where(box.periodic, -np.inf, box.lower + inset)[:, None])
        high = np.maximum(x, np.where(box.periodic, np.inf, box.upper - inset)[:, None])
        span = float(np.max(dt, initial=0.0))

        def rates(point: Array, knot: float, out: Array | None = None) -> Array:
            np.minimum(np.maximum(point, low, out=point), high, out=point)
            part = knot / substeps
            control = u if u_end is None else u + part * (u_end - u)
            return model.rates(box._wrap(point), control, clock + part * span, out)

        for m in range(substeps):
            y = self.y[m, :-1]
            k1 = rates(y.copy(), m, self.k[m])
            k2 = rates(k1[:-1] * (h / 2) + y, m + 0.5)
            k3 = rates(k2[:-1] * (h / 2) + y, m + 0.5)
            k4 = rates(k3[:-1] * h + y, m + 1, self.k[m + 1])
            k2 += k3
            k2 *= 2
            k2 += k1
            k2 += k4
            k2 *= h / 6
            np.add(self.y[m], k2, out=self.y[m + 1])

    def at(self, part: float | Array, index: Array | None = None) -> Array:
        """The cubic through the knots: at one part of the step, or one for each path `index`."""
        knot = np.minimum(np.floor(part * self.substeps), self.substeps - 1).astype(int)
        s, h = part * self.substeps - knot, self.h
        if index is None:
            if s == 1:
                return self.y[knot + 1]
            y0, y1, k0, k1 = self.y[knot], self.y[knot + 1], self.k[knot], self.k[knot + 1]
        else:
            y0, y1, k0, k1 = (a[knot + n, :, index].T for a in (self.y, self.k) for n in (0, 1))
            h = h[index] if isinstance(h, np.ndarray) else h
        out = (y1 - y0) * (s * s * (3 - 2 * s))
        out += y0
        out += k0 * (h * s * (1 - s) ** 2)
        out -= k1 * (h * s * s * (1 - s))
        return out


@dataclass
class Move:
    """Where paths end and what they earn. A path is admissible when its margin is not negative."""

    end: Array
    payoff: Array
    margin: Array
    stop: Array | None = None
    """With may_stop, the best whole payoff of a path that stops within the step."""
    stop_part: Array | None = None


@dataclass
class Flow:
    """Steps of a model. Margins count in `cell`s, and paths are inspected every `stride`."""

    model: Model
    cell: Array
    stride: Array
    substeps: int = 1

    def calibrate(self, x: Array, dt: float, tolerance: float) -> None:
        """Take enough RK4 substeps to end within `tolerance` cells, on 9 in 10 paths from x."""
        controls = self.model.controls._at(self.model.controls._sample(3)[0])
        random = np.random.default_rng(0)
        x = x[:, random.integers(x.shape[1], size=200)]
        u = controls[:, random.integers(controls.shape[1], size=200)]
        clock = (self.model.problem.horizon - dt) / 2
        end = Arc(self.model, x, u, clock, dt, self.substeps).y[-1, :-1]
        while self.substeps < 64:
            finer = Arc(self.model, x, u, clock, dt, 2 * self.substeps).y[-1, :-1]
            errors = np.abs((finer - end) / self.cell[:, None]).max(axis=0)[self.gap(finer) >= 0]
            if np.count_nonzero(errors > tolerance) <= errors.size / 10:
                break
            self.substeps, end = 2 * self.substeps, finer

    @cached_property
    def _walls(self) -> list[tuple[int, float, float, float]]:
        box = self.model.states
        return [
            (k, box.lower[k], box.upper[k], self.cell[k]) for k in np.flatnonzero(~box.periodic)
        ]

    def gap(self, y: Array) -> Array:
        """The distance to the nearest wall in cells, negative outside the states."""
        gap = np.full(y.shape[1], np.inf)
        for k, low, high, cell in self._walls:
            np.minimum(gap, np.minimum(y[k] - low, high - y[k]) / cell, out=gap)
        return gap + _ROUNDING

    def hold(self, x: Array, u: Array, clock: float, dt: float, u_end: Array | None = None) -> Move:
        """Apply the controls u at the points x for the time dt."""
        model, box = self.model, self.model.states
        arc = Arc(model, x, u, clock, dt, self.substeps, u_end)
        obstacles, may_stop = model.problem.allowed is not None, model.problem.may_stop
        checks = self._checks(arc) if obstacles or may_stop else 2 * self.substeps
        margin, blocked = np.full(x.shape[1], np.inf), np.zeros(x.shape[1], dtype=bool)
        last = np.zeros(x.shape[1])  # the part of the step up to which a path is admissible
        stop, stop_part = model.terminal(x, clock) if may_stop else last, np.zeros(x.shape[1])
        for part in np.arange(1, checks + 1) / checks:
            y = arc.at(part)
            np.minimum(margin, self.gap(y), out=margin)
            alive = margin >= 0
            if obstacles or may_stop:
                point = box._clip(y[:-1])
                blocked |= alive & ~model.allowed(point, clock + part * dt)
                alive &= ~blocked
            np.putmask(last, alive, part)
            if may_stop:
                total = y[-1] + model.terminal(point, clock + part * dt)
                better = alive & (total > stop)
                stop, stop_part = np.where(better, total, stop), np.where(better, part, stop_part)
        if may_stop:
            self._time_stop(arc, clock, stop, stop_part, last, 0.5 / checks)
        margin[blocked] = -CLEAR
        move = Move(box._clip(y[:-1]), y[-1].copy(), margin)

        leaving = np.flatnonzero((margin < 0) & ~blocked)
        if leaving.size and (may_stop or self._sticky):
            part, y = self._contact(arc, leaving, last[leaving], 1 / checks)
            point = box._clip(y[:-1])
            free = model.allowed(point, clock + dt)
            if may_stop:
                total = y[-1] + model.terminal(point, clock + dt)
                better = free & (total > stop[leaving])
                stop[leaving[better]], stop_part[leaving[better]] = total[better], part[better]
            rates = model.rates(point, u[:, leaving], clock + dt)
            rests = free & ~rates[:-1].any(axis=0)  # the wall is absorbing: the path stays there
            kept = leaving[rests]
            move.end[:, kept], margin[kept] = point[:, rests], 0
            move.payoff[kept] = (y[-1] + rates[-1] * (1 - part) * dt)[rests]
        if may_stop:
            move.stop, move.stop_part = stop, stop_part
        return move

    @cached_property
    def _sticky(self) -> bool:
        """Whether some wall stops all motion, as in the paper's distance example."""
        box = self.model.states
        if not self._walls or not box._bounded:
            return False
        x = box._mesh(3)
        x = x[:, self.model.normal(x)[~box.periodic].any(axis=0)]
        return not np.any(list(self.model.velocities(x)), axis=(0, 1)).all()

    def _checks(self, arc: Arc) -> int:
        """How many points of each path to inspect, for none to be over a stride from the next."""
        length = np.abs(arc.k[:, :-1]).max(axis=(0, 2), initial=0) * arc.dt
        strides = np.minimum(length, 2 * self.model.states._width) / self.stride
        return int(np.clip(math.ceil(strides.max()), 2 * self.substeps, 4096))

    def _contact(self, arc: Arc, index: Array, inside: Array, h: float) -> tuple[Array, Array]:
        """When and where the paths `index` meet a wall, between the parts inside and inside + h."""
        outside = np.minimum(inside + h, 1)
        for _ in range(3):  # regula falsi
            before, after = self.gap(arc.at(inside, index)), self.gap(arc.at(outside, index))
            part = inside + (outside - inside) * before / np.maximum(before - after, 1e-300)
            y = arc.at(np.clip(part, 0, 1), index)
            out = self.gap(y) < 0
            inside, outside = np.where(out, inside, part), np.where(out, part, outside)
        y, beyond, box = y.copy(), arc.at(outside, index), self.model.states
        for k, low, high, cell in self._walls:  # land on the wall exactly
            lands = (beyond[k] <= low) | (beyond[k] >= high)
            lands &= np.minimum(y[k] - low, high - y[k]) <= self.gap(y) * cell
            y[k, lands] = np.clip(beyond[k, lands], box.lower[k], box.upper[k])
        return part, y

    def _time_stop(
        self, arc: Arc, clock: float, stop: Array, stop_part: Array, last: Array, h: float
    ) -> None:
        """Improve, in place, the stops that were found at the inspected points."""
        index = np.flatnonzero(stop_part > 0)
        for step in np.outer(h / 2.0 ** np.arange(8 if index.size else 0), [-1, 1]).ravel():
            part = np.clip(stop_part[index] + step, 0, last[index])
            y = arc.at(part, index)
            point = self.model.states._clip(y[:-1])
            total = y[-1] + self.model.terminal(point, clock)
            better = total > stop[index]
            if not self.model.problem.time_varying:
                better &= self.model.allowed(point, clock)
            stop[index[better]], stop_part[index[better]] = total[better], part[better]
