"""Project a datum with kinks and jumps on the cardinal basis of local quintic interpolation."""

import math

from symbsde.runtime.kernels.build import Floats, Ints, helper
from symbsde.runtime.kernels.geometry import FIRST_STATE, place
from symbsde.runtime.kernels.pointers import at, call

_GAUSS_POINTS = (0.06943184420297371, 0.33000947820757187, 0.6699905217924281, 0.9305681557970262)
_GAUSS_WEIGHTS = (0.17392742256872692, 0.3260725774312731, 0.3260725774312731, 0.17392742256872692)
_BESIDE = 1e-9  # in nodes: roots closer than this are one
_VALUE, _BY_PARAMETER, _BY_NODE = range(3)


@helper
def _cardinals(weights: Floats, offset: float) -> None:
    """The weights of nodes 0 to 5 at `offset`."""
    a, b, c, d, e, f = offset, offset - 1.0, offset - 2.0, offset - 3.0, offset - 4.0, offset - 5.0
    weights[0], weights[5] = b * c * d * e * f * (-1.0 / 120.0), a * b * c * d * e * (1.0 / 120.0)
    weights[1], weights[4] = a * c * d * e * f * (1.0 / 24.0), a * b * c * d * f * (-1.0 / 24.0)
    weights[2], weights[3] = a * b * d * e * f * (-1.0 / 12.0), a * b * c * e * f * (1.0 / 12.0)


@helper
def _evaluate(
    position: float,
    kind: int,
    numbers: Ints,
    axes: Floats,
    work: Floats,
    y: Floats,
    dy: Floats,
    result: Floats,
) -> int:
    """Evaluate the datum, or a derivative of it, on the current line; return its pattern of signs."""
    d, axis, count, width, switches = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    index, weights, point = work, at(work, 4), at(work, 16)
    direction = at(point, 2 * width + 3 * d if kind == _BY_NODE else width)
    index[axis] = numbers[5] + position
    place(point, direction, index, axes, d, at(point, 2 * width), axis if kind == _BY_NODE else -1)
    if numbers[6]:
        first = min(max(int(position) - 2, 0), count - 6)
        _cardinals(weights, position - first)
        point[1] = direction[1] = 0.0
        for k in range(6):
            point[1] += weights[k] * y[first + k]
            if kind == _BY_PARAMETER:
                direction[1] += weights[k] * dy[first + k]
    call(numbers[7] if kind == _VALUE else numbers[8], (result, point, direction))
    pattern = 0
    for k in range(switches):
        pattern = 3 * pattern + (result[k + 1] > 0.0)
    return pattern


@helper
def _dip(now: Floats, recent: Floats, switches: int) -> float:
    """Where in the last cell (-1 to 0) a parabola says that a switch dips through zero; else 0."""
    found = 0.0
    for k in range(switches):
        first, middle, last = recent[2 * k], recent[2 * k + 1], now[k]
        recent[2 * k], recent[2 * k + 1] = middle, last
        slope, bend = 0.5 * (last - first), last - 2.0 * middle + first
        if (
            middle * last > 0.0
            and 0.0 < -slope * bend < bend * bend
            and middle * (middle - 0.6 * slope * slope / bend) < 0.0
        ):
            found = -slope / bend - 1.0
    return found


def project(
    out: Floats, lines: Floats, line_count: int, numbers: Ints, axes: Floats, work: Floats,
    held: Floats, held_tangent: Floats, roots: Floats, crossings: Ints,
) -> None:  # fmt: skip
    """Fill `out` line by line, with the datum or, if `numbers` has a tangent kernel, with its tangent.

    lines: the indices that each line passes through. held, held_tangent: y on the lines, if it is used.
    numbers: d, the axis, its nodes, the datum's inputs and switches, the first index, whether y is used,
        and the addresses of the two kernels.
    work: holds the datum's point from 16 on, then its direction and motion; the rest is scratch.
    crossings: counts the roots by (line, switch).

    A node farther than three from any root is sampled, which agrees with its projection to sixth
    order. `roots` is left with the last line's: their number, then (position, speed, switch) triples.
    """
    d, count, width, switches = numbers[0], numbers[2], numbers[3], numbers[4]
    wanted = _BY_PARAMETER if numbers[8] else _VALUE
    weights = at(work, 10)
    result = at(work, 16 + 3 * width + 3 * d)
    other = at(result, switches + 1)
    recent = at(other, switches + 1)  # each switch at the last two nodes
    jumps = at(recent, 2 * switches)
    near = at(jumps, 2 * count)
    for k in range(FIRST_STATE, width):
        work[16 + 2 * width + 3 * d + k] = 0.0
    for line in range(line_count):
        for i in range(d):
            work[i] = lines[line * d + i]
        u, y, dy = at(out, line * count), at(held, line * count), at(held_tangent, line * count)
        found, before = 0, 0
        for node in range(count):
            near[node] = 0.0
            pattern = _evaluate(float(node), _VALUE, numbers, axes, work, y, dy, result)
            dip = node + _dip(at(result, 1), recent, switches)
            if wanted == _BY_PARAMETER:
                _evaluate(float(node), wanted, numbers, axes, work, y, dy, result)
            u[node] = result[0]
            left = node - 1.0
            while node > 0 and left < node and found < 2 * count:
                right = float(node)
                if left < dip < node and _evaluate(dip, _VALUE, numbers, axes, work, y, dy, result) != before:
                    right = dip
                elif before == pattern:
                    break
                for _ in range(44):
                    middle = 0.5 * (left + right)
                    if _evaluate(middle, _VALUE, numbers, axes, work, y, dy, result) == before:
                        left = middle
                    else:
                        right = middle
                _evaluate(right - _BESIDE, _VALUE, numbers, axes, work, y, dy, other)
                left = right + _BESIDE
                before = _evaluate(left, _VALUE, numbers, axes, work, y, dy, result)
                if found > 0 and right < roots[3 * found - 2] + 2.0 * _BESIDE:
                    continue
                flipped = 0
                for k in range(switches):
                    if (result[switches - k] > 0.0) != (other[switches - k] > 0.0):
                        flipped = switches - k
                        crossings[line * switches + flipped - 1] += 1
                jumps[found], speed = result[0] - other[0], 0.0
                if wanted == _BY_PARAMETER and flipped > 0:
                    _evaluate(right, wanted, numbers, axes, work, y, dy, result)
                    _evaluate(right, _BY_NODE, numbers, axes, work, y, dy, other)
                    if other[flipped] != 0.0:
                        speed = -result[flipped] / other[flipped]
                roots[3 * found + 1], roots[3 * found + 2], roots[3 * found + 3] = right, speed, flipped - 1
                found += 1
            before = pattern
        roots[0] = found
        for r in range(found):
            root = roots[3 * r + 1]
            for node in range(
                max(math.ceil(root - 2.999999), 3), min(math.floor(root + 2.999999) + 1, count - 3)
            ):
                near[node], u[node] = 1.0, 0.0
        r = 0
        for cell in range(count - 1 if found else 0):
            needed = False
            for node in range(max(cell - 2, 0), min(cell + 4, count)):
                needed |= near[node] > 0.0
            left = float(cell)
            while left < cell + 1.0:
                split = r < found and roots[3 * r + 1] < cell + 1.0
                right = max(roots[3 * r + 1], left) if split else cell + 1.0
                # Four Gauss points; and a jump that a parameter moves adds a point mass at its root.
                for g in range((5 if split else 4) if needed else 0):
                    if g < 4:
                        position = left + (right - left) * _GAUSS_POINTS[g]
                        _evaluate(position, wanted, numbers, axes, work, y, dy, result)
                        mass = result[0] * (right - left) * _GAUSS_WEIGHTS[g]
                    else:
                        position, mass = right, -jumps[r] * roots[3 * r + 2]
                    _cardinals(weights, position - cell + 2.0)
                    for node in range(max(cell - 2, 0), min(cell + 4, count)):
                        if near[node] > 0.0:
                            u[node] += mass * weights[node - cell + 2]
                r += split
                left = right
