"""The compiled loops of the tangent method. Each is compiled once for each dimension.

A node is a row: value, margin, rate, then the slope, and in an element table the upper triangle
of the curvature. An infeasible node has the value -inf and a negative margin. A node inside an
obstacle has the margin -inf as well, and is passed over.
"""

import numpy as np

from mpnb._checks import Array
from mpnb._flow import CLEAR
from mpnb._threads import compiled

VALUE, MARGIN, RATE, SLOPE = 0, 1, 2, 3
Shape = tuple[int, ...]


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
    cautious: bool,
    x: Array,
    out: Array,
) -> None:
    """The value and margin at the points x, and the rate and slope too if `out` has the rows.

    The value is the highest of the elements at the corners of the cell, capped by their
    multilinear blend. Where the cap bites, the lowest element is a floor, which keeps concave
    kinks sharp. Beside an obstacle or an infeasible node the elements are extrapolated, and an
    optimiser would seek out their errors, or reach through a thin wall. So a `cautious` reading
    takes the lowest there, and by an obstacle never more than a corner's own value.
    """
    d = len(shape)
    t, offset, jump = np.empty(d), np.empty(d), np.empty(d, np.int64)
    for point in range(start, stop):
        base = 0
        for a in range(d):
            position = (x[a, point] - lower[a]) / cell[a]
            i = max(min(int(position + 1e-9), shape[a] - 2 + periodic[a]), 0)
            part = position - i
            t[a] = 0.0 if part < 1e-9 else 1.0 if part > 1 - 1e-9 else part
            jump[a] = 1 if i + 1 < shape[a] else 1 - shape[a]
            base = base * shape[a] + i
        stride = 1
        for a in range(d - 1, -1, -1):
            jump[a] *= stride
            stride *= shape[a]

        high, low, cap, margin, known = -np.inf, np.inf, 0.0, 0.0, 0.0
        blend, held, top = 0.0, 0.0, -np.inf
        highest, lowest, whole, infeasible = 0, 0, not touched[base], False
        for corner in range(1 << d):
            weight, node = 1.0, base
            for a in range(d):
                up = corner >> a & 1
                weight *= t[a] if up else 1 - t[a]
                offset[a] = (t[a] - up) * cell[a]
                node += jump[a] * up
            row = elements[np.uint64(node)]
            if weight == 0:
                continue
            if row[MARGIN] > -np.inf:
                margin += weight * row[MARGIN]
                known += weight
            if row[VALUE] == -np.inf:
                whole = False
                infeasible |= row[MARGIN] > -np.inf
                continue
            rise, bend, entry = 0.0, 0.0, SLOPE + d
            for a in range(d):
                rise += row[SLOPE + a] * offset[a]
                for b in range(a, d):
                    bend += row[entry] * offset[a] * offset[b] * (0.5 if a == b else 1.0)
                    entry += 1
            w = row[VALUE] + rise + bend
            blend, held, top = blend + weight * w, held + weight, max(top, row[VALUE])
            cap += weight * (row[VALUE] - bend)
            highest, high = (corner, w) if w > high else (highest, high)
            lowest, low = (corner, w) if w < low else (lowest, low)

        margin = margin / known if known > 0 else -CLEAR
        if high == -np.inf or (infeasible and (margin < -1e-6 or touched[base])):
            out[:, point] = 0.0
            out[VALUE, point], out[MARGIN, point] = -np.inf, min(margin, -1e-6)
            continue
        if whole:
            value = max(min(high, cap), low)
        elif cautious:
            value = min(low, top) if touched[base] else low
        else:
            value = blend / held
        out[VALUE, point], out[MARGIN, point] = value, max(margin, 0.0)
        if len(out) > RATE:
            corner, node = highest if value == high or value - low > high - value else lowest, base
            for a in range(d):
                offset[a] = (t[a] - (corner >> a & 1)) * cell[a]
                node += jump[a] * (corner >> a & 1)
                out[SLOPE + a, point] = 0.0
            out[RATE, point], entry = elements[node, RATE], SLOPE + d
            for a in range(d):
                out[SLOPE + a, point] += elements[node, SLOPE + a]
                for b in range(a, d):
                    out[SLOPE + a, point] += elements[node, entry] * offset[b]
                    if b > a:
                        out[SLOPE + b, point] += elements[node, entry] * offset[a]
                    entry += 1


@compiled
def _line(node: int, stride: int, size: int, periodic: bool) -> tuple[int, int, int, int]:
    """The two nodes on each side of a node along one axis, in order; -1 beyond a wall."""
    i = node // stride % size
    if 2 <= i < size - 2:
        return node - 2 * stride, node - stride, node + stride, node + 2 * stride

    def shifted(k: int) -> int:
        return node + ((i + k) % size - i) * stride if periodic or 0 <= i + k < size else -1

    return shifted(-2), shifted(-1), shifted(1), shifted(2)


@compiled
def _difference(nodes: Array, left: int, right: int, column: int) -> float:
    """A column's change between two nodes, or NaN unless both are feasible."""
    if left < 0 or right < 0 or min(nodes[left, VALUE], nodes[right, VALUE]) == -np.inf:
        return np.nan
    return nodes[right, column] - nodes[left, column]


@compiled
def _smaller(a: float, b: float) -> float:
    """The one nearer to zero. NaN stands for a missing number."""
    return a if abs(a) <= abs(b) or b != b else b


@compiled
def reconcile(start: int, stop: int, shape: Shape, periodic: Array, cell: Array, nodes: Array) -> None:
    """Make slopes agree with the neighbours' values, and margins with the neighbours' margins.

    A slope carried back along a path is wrong where a constraint binds, and is NaN where the path
    stops. It is then replaced by that of the smoothest parabola through three values.
    """
    for node in range(start, stop):
        if nodes[node, VALUE] == -np.inf:
            continue
        stride, seen = 1, np.inf
        for a in range(len(shape) - 1, -1, -1):
            far_left, left, right, far_right = _line(node, stride, shape[a], periodic[a])
            stride *= shape[a]
            before, after = _difference(nodes, left, node, 0), _difference(nodes, node, right, 0)
            bend_left = before - _difference(nodes, far_left, left, 0)
            bend_right = _difference(nodes, right, far_right, 0) - after
            bend = _smaller(after - before, _smaller(bend_left, bend_right))
            p = nodes[node, SLOPE + a] * cell[a]
            low, high = np.fmin(before, after), np.fmax(before, after)
            if low != low:  # alone on this axis
                nodes[node, SLOPE + a] = nodes[node, SLOPE + a] if p == p else 0.0
            else:
                if bend != bend:
                    smooth, bend = low, 0.0
                elif bend == bend_right or before != before:
                    smooth = after - bend / 2
                else:
                    smooth = before + bend / 2
                slack, width = abs(bend) + 1e-6 * abs(low), high - low
                # By a wall a convex kink may hide in the last cell, so one side is left open.
                low = -np.inf if left < 0 else low - slack
                high = np.inf if right < 0 else high + slack
                if not low - width / 2 <= p <= high + width / 2:
                    nodes[node, SLOPE + a] = smooth / cell[a]
                elif after < before and not low <= p <= high:  # too steep beside a concave kink
                    nodes[node, SLOPE + a] = min(max(p, low), high) / cell[a]

            # A thin target leaves a flat margin inside: continue the slope that it has outside.
            for near, far in (left, far_left), (right, far_right):
                if min(near, far) >= 0 and nodes[near, VALUE] == nodes[far, VALUE] == -np.inf:
                    rise = nodes[near, MARGIN] - nodes[far, MARGIN]
                    if 0.3 < rise < np.inf:
                        seen = min(seen, nodes[near, MARGIN] + min(rise, 1.5))
        if nodes[node, MARGIN] < seen < np.inf:
            nodes[node, MARGIN] = seen


@compiled
def curvatures(
    start: int, stop: int, shape: Shape, periodic: Array, cell: Array, nodes: Array, elements: Array
) -> None:
    """Copy the nodes into `elements`, each with a curvature from its neighbours' slopes.

    Differences are taken on the smoother side, so that a kink does not pass for a bend.
    """
    d = len(shape)
    H = np.empty((d, d))
    for node in range(start, stop):
        stride = 1
        for b in range(d - 1, -1, -1):
            far_left, left, right, far_right = _line(node, stride, shape[b], periodic[b])
            stride *= shape[b]
            outer_left = before = after = outer_right = mismatch = 0.0
            for a in range(d):
                one = _difference(nodes, left, node, SLOPE + a)
                other = _difference(nodes, node, right, SLOPE + a)
                before, after = before + abs(one) * cell[a], after + abs(other) * cell[a]
                mismatch += abs(other - one) * cell[a]
                outer_left += abs(_difference(nodes, far_left, left, SLOPE + a)) * cell[a]
                outer_right += abs(_difference(nodes, right, far_right, SLOPE + a)) * cell[a]
            size = _smaller(before, after)
            first, last = (left, node) if size == before else (node, right)
            # A lone node between two kinks has no smooth side: the next ones bound its bend.
            scale = min(2 * np.fmax(outer_left, outer_right) / (size + 1e-300), 1.0) / cell[b]
            if mismatch < size:
                first, last, scale = left, right, scale / 2
            for a in range(d):
                H[a, b] = scale * _difference(nodes, first, last, SLOPE + a)
        for column in range(SLOPE + d):
            elements[node, column] = nodes[node, column]
        entry = SLOPE + d
        for a in range(d):
            for b in range(a, d):
                value = _smaller(H[a, b], H[b, a])
                elements[node, entry] = value if value == value else 0.0
                entry += 1
