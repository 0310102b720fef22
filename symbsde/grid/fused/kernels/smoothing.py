"""Payoff smoothing along a line.

Near a kink or a jump, a node takes the integral of the value against its cardinal function of local quintic
interpolation, in place of the value itself. Sums over nodes then agree with integrals to sixth order,
wherever the kink falls. A node whose cardinal function meets no root is sampled, which agrees with its
integral to the same order. Positions count nodes from the first that is not a ghost.
"""

import math
from typing import Annotated

from symbsde.grid.fused.kernels.geometry import (
    BY_PARAMETER,
    MapAxis,
    Motion,
    grade,
    move_states,
    state_at,
)
from symbsde.grid.fused.kernels.records import WIDTH, Mapped
from symbsde.interface.kernels import Point
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats, Ints, Pointer, Record
from symbsde.jit.source import helper

SUPPORT = WIDTH // 2 - 1e-6  # nodes within this of a root are integrated; the slack is for a root on a node
ROOTS_PER_NODE = 2  # the most that a line has room for
# Gauss and Legendre's four points on [0, 1]: exact for the cardinal function times a quadratic.
GAUSS_POINTS = (0.06943184420297371, 0.33000947820757187, 0.6699905217924281, 0.9305681557970262)
GAUSS_WEIGHTS = (0.17392742256872692, 0.3260725774312731, 0.3260725774312731, 0.17392742256872692)
_EXACT = 2e-15  # the relative accuracy of a root's position: a few units in its last place
_SECANTS = 10  # secant steps before bisection takes over; a smooth switch needs about six
_MOST_TRIALS = 60  # in all; bisection needs fifty
_BESIDE = 1e-9  # cells: roots that are closer than this are one
_BUMP = 2e-5  # in s, or in cells: a difference of second order over this is right to about 1e-10
_FROM_ABOVE = (-1.5, 2.0, -0.5)  # the weights of a one-sided one
_DIP_SAFETY = 0.6  # in place of the 1/2 in a parabola's least value, so that a near miss is examined too


class Root(Record):
    """A place on a line at which a switch changes its sign."""

    position: float
    switch: int
    jump: float  # of the value
    speed: float  # at which a sensitivity's parameter moves it


class ParallelLines(Record):
    """Parallel lines of a mesh, the value to put on them, and room to work."""

    d: int
    map: Pointer[MapAxis]
    axis: int  # along which they run
    first: float  # s at position 0
    spacing: float
    nodes: int
    count: int
    through: Floats  # (line, axis): s on each
    cardinals: Floats  # (power, node): lagrange.coefficients(WIDTH)

    value: int  # addresses: the PointValue's kernel, `evaluate`, and `differentiate` for a sensitivity
    evaluate: int
    differentiate: int
    switches: int
    point: Point
    uses_y: int
    y: Floats  # (line, node)
    read: int  # address: finds y instead, if the states are `mapped`
    mapped: Mapped
    # For a sensitivity.
    derivative: int  # address: the PointValue's
    direction: Floats
    no_direction: Floats  # zeros
    motion: Pointer[Motion]
    dy: Floats

    crossings: Ints  # (line, switch): receives the number of roots
    roots: Pointer[Root]  # receives those of the last line
    root_count: int

    line: int
    signs: int  # a number that stands for those of the switches, where they were last evaluated
    s: Annotated[Floats, MAX_GRID_DIMENSION]
    change: Annotated[Pointer[Point], 1]
    weights: Annotated[Floats, WIDTH]
    stencil: int  # the first node of `weights`, within y
    result: Floats  # (2, 1 + switch): the kernel's results at two places
    recent: Floats  # (switch, 2): at the last two nodes
    near_root: Floats  # by node


@helper
def set_weights(lines: ParallelLines, offset: float) -> None:
    """Set lines.weights to the quintic's weights on nodes 0 to 5, at `offset`."""
    for k in range(WIDTH):
        weight = 0.0
        for power in range(WIDTH):
            weight = weight * (offset - (WIDTH - 1) / 2) + lines.cardinals[(WIDTH - 1 - power) * WIDTH + k]
        lines.weights[k] = weight


@numba_kernel
def evaluate(lines: ParallelLines, position: float, result: Floats) -> None:
    """Put the value and its switches at this position in `result`.

    It is a kernel of its own, since a helper would be compiled again for every use.
    """
    point = lines.point
    lines.s[lines.axis] = grade(lines.map[lines.axis], lines.first + position * lines.spacing)
    for i in range(lines.axis, lines.d):
        if i == lines.axis or lines.map[i].shear[lines.axis] != 0.0:
            point.x[i] = state_at(lines.map, i, point.time, lines.s)
    if lines.read:
        call(lines.read, (lines, 0))
    elif lines.uses_y:
        first = min(max(int(position) - 2, 0), lines.nodes - WIDTH)
        set_weights(lines, position - first)
        lines.stencil, point.y = lines.line * lines.nodes + first, 0.0
        for k in range(WIDTH):
            point.y += lines.weights[k] * lines.y[lines.stencil + k]
    call(lines.value, (result, point, point))
    signs = 0
    for k in range(lines.switches):
        signs = 3 * signs + (result[k + 1] > 0.0)  # an odd base, so that overflow loses no switch
    lines.signs = signs


@helper
def _evaluate(lines: ParallelLines, position: float, result: Floats) -> int:
    """Evaluate at a position, and return the number that stands for the signs of the switches."""
    call(lines.evaluate, (lines, position, result))
    return lines.signs


@numba_kernel
def differentiate(lines: ParallelLines, along: int, result: Floats) -> None:
    """Differentiate at the place last evaluated: by s[along] with y held, or BY_PARAMETER."""
    change = lines.change[0]
    move_states(change, lines.point, lines.map, lines.d, lines.s, along, lines.motion)
    change.y, change.parameters = 0.0, lines.direction if along == BY_PARAMETER else lines.no_direction
    for k in range(WIDTH if lines.uses_y and along == BY_PARAMETER else 0):
        change.y += lines.weights[k] * lines.dy[lines.stencil + k]
    if lines.read and along == BY_PARAMETER:
        call(lines.read, (lines, 1))
    call(lines.derivative, (result, lines.point, change))


@helper
def _first_change(lines: ParallelLines, left: float, right: float, before: int) -> float:
    """Return where the signs first differ from `before`, between `left` and `right`.

    It takes secant steps on a switch that changes, or bisects while those fail to close in.
    """
    result, last, switch = lines.result, at(lines.result, 1 + lines.switches), 0
    _evaluate(lines, left, last)
    _evaluate(lines, right, result)
    for k in range(1, lines.switches + 1):
        switch = k if (last[k] > 0.0) != (result[k] > 0.0) else switch
    older = left
    newer = right
    at_older = last[switch]
    at_newer = result[switch]
    exact = _EXACT * (1.0 + right)
    for trial in range(_MOST_TRIALS):
        if right - left <= exact:
            break
        middle = newer - at_newer * (newer - older) / (at_newer - at_older)
        if trial >= _SECANTS or not left <= middle <= right:
            middle = 0.5 * (left + right)
        middle = min(max(middle, left + 0.4 * exact), right - 0.4 * exact)  # so that both ends close in
        if _evaluate(lines, middle, result) == before:
            left = middle
        else:
            right = middle
        older, at_older, newer, at_newer = newer, at_newer, middle, result[switch]
    return right


@helper
def _slope(lines: ParallelLines, position: float, entry: int, result: Floats) -> float:
    """Return the derivative of one entry of the result by the position, which was the last evaluated.

    It is that from above, as the derivative by a parameter is. A table's switch has a kink at its root.
    """
    if lines.uses_y or lines.read:
        rise = 0.0
        for k in range(len(_FROM_ABOVE)):
            _evaluate(lines, position + k * _BUMP, result)
            rise += _FROM_ABOVE[k] * result[entry]
        return rise / _BUMP
    call(lines.differentiate, (lines, lines.axis, result))
    axis, s, cell = lines.map[lines.axis], lines.first + position * lines.spacing, lines.spacing
    if axis.piece_count:
        cell *= (grade(axis, s + _BUMP) - grade(axis, s - _BUMP)) / (2 * _BUMP)
    return result[entry] * cell


@helper
def _find_roots(lines: ParallelLines, node: int, before: int, signs: int, dip: float) -> None:
    """Record the roots in the cell that ends at `node`, whose ends have the signs `before` and `signs`.

    A switch may also cross zero twice, either side of `dip`.
    """
    above, below, left = lines.result, at(lines.result, 1 + lines.switches), node - 1.0
    while left < node and lines.root_count < ROOTS_PER_NODE * lines.nodes:
        right = float(node)
        if left < dip < node and _evaluate(lines, dip, above) != before:
            right = dip
        elif before == signs:
            return
        right = _first_change(lines, left, right, before)
        _evaluate(lines, right - _BESIDE, below)
        left = right + _BESIDE
        before = _evaluate(lines, left, above)
        if lines.root_count and right < lines.roots[lines.root_count - 1].position + 2.0 * _BESIDE:
            continue
        root = lines.roots[lines.root_count]
        lines.root_count += 1
        root.position, root.switch, root.jump, root.speed = right, -1, above[0] - below[0], 0.0
        for k in range(lines.switches):
            if (above[k + 1] > 0.0) != (below[k + 1] > 0.0):
                root.switch = k if root.switch < 0 else root.switch
                lines.crossings[lines.line * lines.switches + k] += 1
        if lines.differentiate and root.switch >= 0:  # by the implicit function theorem
            call(lines.differentiate, (lines, BY_PARAMETER, above))
            slope = _slope(lines, left, root.switch + 1, below)
            root.speed = -above[root.switch + 1] / slope if slope != 0.0 else 0.0


@helper
def _sample(lines: ParallelLines, u: Floats) -> None:
    """Fill the line with samples, and find its roots."""
    result, recent, before = lines.result, lines.recent, 0
    lines.root_count = 0
    for k in range(2 * lines.switches):
        recent[k] = 0.0
    for node in range(lines.nodes):
        signs, dip = _evaluate(lines, float(node), result), float(node)
        for k in range(lines.switches):
            # Where in the last cell a parabola through three nodes says that a switch dips through zero.
            oldest, middle, last = recent[2 * k], recent[2 * k + 1], result[k + 1]
            recent[2 * k], recent[2 * k + 1] = middle, last
            first, second = 0.5 * (last - oldest), last - 2.0 * middle + oldest
            turns = middle * last > 0.0 and 0.0 < -first * second < second * second
            if turns and middle * (middle - _DIP_SAFETY * first * first / second) < 0.0:
                dip = node - first / second - 1.0
        if lines.differentiate:
            call(lines.differentiate, (lines, BY_PARAMETER, result))
        u[node], lines.near_root[node] = result[0], 0.0
        if node and (signs != before or dip < node):
            _find_roots(lines, node, before, signs, dip)
        before = signs


@helper
def _integrate_near_roots(lines: ParallelLines, u: Floats) -> None:
    """Replace the samples near roots by integrals, taken cell by cell and split at each root.

    A jump that a parameter moves adds a point mass to a sensitivity.
    """
    nodes, roots, near, gauss = lines.nodes, lines.roots, lines.near_root, len(GAUSS_POINTS)
    for r in range(lines.root_count):
        first, last = math.ceil(roots[r].position - SUPPORT), math.floor(roots[r].position + SUPPORT)
        for node in range(max(first, WIDTH // 2), min(last + 1, nodes - WIDTH // 2)):
            near[node], u[node] = 1.0, 0.0
    r = 0
    for cell in range(nodes - 1 if lines.root_count else 0):
        first, end, left, needed = max(cell - 2, 0), min(cell + 4, nodes), float(cell), False
        for node in range(first, end):
            needed |= near[node] > 0.0
        while left < cell + 1.0:
            split = r < lines.root_count and roots[r].position < cell + 1.0
            right = max(roots[r].position, left) if split else cell + 1.0
            for g in range(gauss + split if needed else 0):
                if g < gauss:
                    position = left + (right - left) * GAUSS_POINTS[g]
                    _evaluate(lines, position, lines.result)
                    if lines.differentiate:
                        call(lines.differentiate, (lines, BY_PARAMETER, lines.result))
                    mass = lines.result[0] * (right - left) * GAUSS_WEIGHTS[g]
                else:
                    position, mass = right, -roots[r].jump * roots[r].speed
                set_weights(lines, position - cell + 2.0)
                for node in range(first, end):
                    if near[node] > 0.0:
                        u[node] += mass * lines.weights[node - cell + 2]
            r, left = r + split, right


@numba_kernel
def smooth_lines(out: Floats, lines: ParallelLines) -> None:
    """Fill `out`, which is (line, node)."""
    for line in range(lines.count):
        lines.line = line
        for i in range(lines.d):
            lines.s[i] = grade(lines.map[i], lines.through[line * lines.d + i])
            lines.point.x[i] = state_at(lines.map, i, lines.point.time, lines.s)
        _sample(lines, at(out, line * lines.nodes))
        _integrate_near_roots(lines, at(out, line * lines.nodes))
