"""The compiled inner loop of the tangent method: the value that the elements give at a point.

An element is a row: value, margin, rate, the slope, and the upper triangle of the curvature. An
infeasible node has the value -inf and a negative margin. A node inside an obstacle has the margin
-inf as well, and is passed over. The loop is compiled once for each dimension.
"""

import numpy as np

from mpnb._checks import Array
from mpnb._flow import CLEAR
from mpnb._threads import compiled, inlined, scratch

VALUE, MARGIN, RATE, SLOPE = 0, 1, 2, 3
Shape = tuple[int, ...]


@inlined
def _rise(elements: Array, node: int, offset: Array, d: int) -> tuple[float, float]:
    """The linear and the quadratic term of an element, at an offset from its node."""
    linear, bend, entry, row = 0.0, 0.0, SLOPE + d, np.uint64(node)
    for a in range(d):
        linear += elements[row, SLOPE + a] * offset[a]
        for b in range(a, d):
            bend += elements[row, entry] * offset[a] * offset[b] * (0.5 if a == b else 1.0)
            entry += 1
    return linear, bend


@inlined
def _corner(corner: int, t: Array, jump: Array, cell: Array, offset: Array, d: int) -> int:
    """How many rows a corner lies after the lowest. Sets `offset`, from it to the point."""
    rows = 0
    for a in range(d):
        up = corner >> a & 1
        offset[a] = (t[a] - up) * cell[a]
        rows += jump[a] * up
    return rows


@compiled
def evaluate(
    start: int,
    stop: int,
    shape: Shape,
    periodic: Array,
    lower: Array,
    cell: Array,
    elements: Array,
    touched: Array,
    slack: float,
    cautious: bool,
    x: Array,
    out: Array,
) -> None:
    """The value and margin at the points x, and the rate and slope too if `out` has the rows.

    The value is the highest of the elements at the corners of the cell, capped by their
    multilinear blend. Where the cap bites, the lowest element is a floor, which keeps concave
    kinks sharp. Where the cap is more than `slack` above, the cell holds a convex kink, and the
    tip of a branch that owns no corner may reach in: the nodes beyond each face are asked too.

    Beside an obstacle or an infeasible node the elements are extrapolated, and an optimiser would
    seek out their errors, or reach through a thin wall. So a `cautious` reading takes the lowest
    there, and by an obstacle never more than a corner's own value.
    """
    d = len(shape)
    t, offset = scratch(shape, 0.0), scratch(shape, 0.0)
    best, far = scratch(shape, 0.0), scratch(shape, 0.0)
    index, strides, jump = scratch(shape, 0), scratch(shape, 0), scratch(shape, 0)
    stride = 1
    for a in range(d - 1, -1, -1):
        strides[a], stride = stride, stride * shape[a]

    for point in range(np.uint64(start), np.uint64(stop)):
        base = 0
        for a in range(d):
            position = (x[a, point] - lower[a]) / cell[a]
            index[a] = i = max(min(int(position + 1e-9), shape[a] - 2 + periodic[a]), 0)
            part = position - i
            t[a] = 0.0 if part < 1e-9 else 1.0 if part > 1 - 1e-9 else part
            jump[a] = strides[a] * (1 if i + 1 < shape[a] else 1 - shape[a])
            base += strides[a] * i

        high, low, cap, margin, known = -np.inf, np.inf, 0.0, 0.0, 0.0
        blend, held, top = 0.0, 0.0, -np.inf
        highest, lowest, whole, infeasible = 0, 0, not touched[base], False
        for corner in range(1 << d):
            weight = 1.0
            for a in range(d):
                weight *= t[a] if corner >> a & 1 else 1 - t[a]
            if weight == 0:
                continue
            node = np.uint64(base + _corner(corner, t, jump, cell, offset, d))
            own, room = elements[node, VALUE], elements[node, MARGIN]
            if room > -np.inf:
                margin, known = margin + weight * room, known + weight
            if own == -np.inf:
                whole, infeasible = False, infeasible or room > -np.inf
                continue
            linear, bend = _rise(elements, node, offset, d)
            w = own + linear + bend
            blend, held, top = blend + weight * w, held + weight, max(top, own)
            cap += weight * (own - bend)
            highest, high = (corner, w) if w > high else (highest, high)
            lowest, low = (corner, w) if w < low else (lowest, low)

        margin = margin / known if known > 0 else -CLEAR
        if high == -np.inf or (infeasible and (margin < -1e-6 or touched[base])):
            out[VALUE, point], out[MARGIN, point] = -np.inf, min(margin, -1e-6)
            for row in range(RATE, len(out)):
                out[row, point] = 0.0
            continue

        winner = base + _corner(highest, t, jump, cell, best, d)
        if whole and cap > high + slack:
            for corner in range(1 << d):
                node = base + _corner(corner, t, jump, cell, offset, d)
                for a in range(d):
                    i, way = index[a] + (corner >> a & 1), 2 * (corner >> a & 1) - 1
                    if periodic[a]:
                        other = node + ((i + way) % shape[a] - i % shape[a]) * strides[a]
                    elif 0 <= i + way < shape[a]:
                        other = node + way * strides[a]
                    else:
                        continue
                    offset[a] -= way * cell[a]
                    w = elements[other, VALUE] + sum(_rise(elements, other, offset, d))
                    if w > high + slack and not touched[other]:
                        # A new branch lies well below every corner. Any other is inexact here.
                        gain = w - high
                        for check in range(1 << d):
                            at = base + _corner(check, t, jump, cell, far, d)
                            for b in range(d):
                                far[b] = offset[b] - far[b]
                            height = elements[other, VALUE] + sum(_rise(elements, other, far, d))
                            gain = min(gain, 4 * (elements[at, VALUE] - height))
                        if gain > slack:
                            high, winner = high + gain, other
                            for b in range(d):
                                best[b] = offset[b]
                    offset[a] += way * cell[a]

        if whole:
            value = max(min(high, cap), low)
        elif cautious:
            value = min(low, top) if touched[base] else low
        else:
            value = blend / held
        out[VALUE, point], out[MARGIN, point] = value, max(margin, 0.0)
        if len(out) > RATE:
            if value != high and value - low <= high - value:
                winner = base + _corner(lowest, t, jump, cell, best, d)
            for a in range(d):
                out[SLOPE + a, point] = elements[winner, SLOPE + a]
            out[RATE, point], entry = elements[winner, RATE], SLOPE + d
            for a in range(d):
                for b in range(a, d):
                    out[SLOPE + a, point] += elements[winner, entry] * best[b]
                    if b > a:
                        out[SLOPE + b, point] += elements[winner, entry] * best[a]
                    entry += 1
