"""The equations on the nodes, as the kernels see them.

Arrays have rows of `nodes` numbers. Those that differences are taken of have a margin, since a weight of zero
is still multiplied. A *fixed* node keeps the value that it is given.
"""

import math

from symbsde.interface.paths import Block
from symbsde.jit.records import Floats, Ints, Pointer, Record
from symbsde.jit.source import helper

BANDS = 5


class Points(Record):
    """The rows of LinesCode.terms, on whole blocks."""

    model: int  # its address
    block: Block
    nodes: int
    d: int
    inputs: int
    outputs: int
    states: Floats
    jets: Floats
    terms: Floats
    room: Floats  # for a block of each


class Line(Record):
    """An axis. Its weights are rows over one `period` of the nodes: see axis.Stencils."""

    size: int
    stride: int
    period: int
    repeats: int
    first: Floats
    second: Floats
    by_flux: Floats
    cells: Floats
    inner: Floats


class Blocks(Record):
    """Room in which to solve a line of all components together: see blocks.py."""

    side: int  # of a block: n, rounded up to whole vectors
    window: Floats  # one node's rows, of BANDS blocks
    firsts: Ints  # by row of the window: its first column that is not 0
    ends: Ints  # and the one after its last
    solved: Floats  # every node's rows, of the two blocks above the diagonal
    lengths: Ints  # by row of those: where its zeros begin
    v: Floats  # by node, a block's side


class Equations(Record):
    n: int
    count: int  # of the nodes, without those that fill the last block
    points: Points
    lines: Pointer[Line]
    u: Floats  # by component, as are the next seven
    last: Floats
    older: Floats
    free: Floats  # 0 on a fixed node, and else 1
    source: Floats  # besides F
    damping: Floats  # a rate of decay that F's derivatives do not show
    right: Floats
    change: Floats  # u - last
    walls: int
    flux: Floats  # by (component, axis), if there are walls
    bands: Floats  # by (component, axis, band): the derivatives of the rate along an axis
    couplings: int  # that are implicit: all or none
    coupled: Ints  # see LinesCode.couplings
    blocks: Blocks
    least_size: Floats  # by component: that a correction is measured against
    correction: float  # the last step's greatest, relatively; NaN if u is not finite
    worst_node: int


@helper
def usable(value: float, free: float) -> float:
    return value if (free > 0.0) & (abs(value) < math.inf) else 0.0


@helper
def coupling(equations: Equations, c: int, i: int, node: int, band: int) -> float:
    """Coupling c's derivative by the other component, band - 2 nodes along axis i.

    One through the other's value belongs to no axis, and is given to the last.
    """
    points, line, entry = equations.points, equations.lines[i], equations.coupled[3 * c + 2]
    slope = usable(
        points.terms[(equations.n * (2 + 2 * points.d) + c) * points.nodes + node],
        equations.free[equations.coupled[3 * c] * points.nodes + node],
    )
    if entry == 0:
        return slope if band == 2 and i == points.d - 1 else 0.0
    return slope * line.first[band * line.period + node % line.period] if entry == 1 + i else 0.0
