"""The equations on the nodes, as the compiled loops see them. The loops know no model: they call its kernels,
and each other, by address.

Arrays are rows of `points.nodes` numbers, one row for each component unless a comment says otherwise. Those
that differences are taken of have a margin, since a weight of zero is still multiplied. A *fixed* node is on
or beyond a barrier, and keeps the value that it is given. A *resting* node lies on an obstacle.
"""

import math

from symbsde.interface.form import jet_size
from symbsde.interface.paths import Block
from symbsde.jit.intrinsics import at
from symbsde.jit.records import Floats, Ints, Pointer, Record
from symbsde.jit.source import helper

BANDS, CENTRE = 5, 2  # of the Jacobian along an axis; and which of them is the diagonal
EARLIER = 3  # values of u, or of the jumps' means, that BDF4 keeps from before the last
BY_FLUX, BY_RISE, NOISELESS_BARRIER = range(3)  # the kinds of Face


class Points(Record):
    """One of the kernels of interface/form.py, with its arguments and results on whole blocks of points."""

    model: int  # the kernel's address
    block: Block
    nodes: int  # the length of a row
    d: int
    inputs: int  # rows of `given`
    outputs: int  # rows of `found`
    states: Floats
    given: Floats
    found: Floats
    room: Floats  # for one block of the states, the inputs and the outputs


class Line(Record):
    """One axis. Its weights are rows over one `period` of the nodes: see space/axis.py for what they are."""

    size: int
    stride: int
    period: int
    repeats: int
    first: Floats
    second: Floats
    fourth: Floats
    cells: Floats
    inner: Floats


class Face(Record):
    """The nodes at one end of an axis, if their boundary condition is more than that axis's weights.

    BY_FLUX: the model's flux adds `to_slope` and `to_bend` times itself to u_i and u_ii.
    BY_RISE: the rise of u to the next node adds `slope_by_rise` and `bend_by_rise` times itself.
    NOISELESS_BARRIER: its nodes are fixed only where the drift points at it.
    """

    kind: int
    axis: int
    inward: int  # the step from a node's number to that of the next node inside
    count: int
    nodes: Ints
    first_value: int  # of a wall: where its nodes begin among Constraints.walls
    to_slope: float
    to_bend: float
    slope_by_rise: Floats  # (component, node of the face)
    bend_by_rise: Floats
    is_reached: int  # of a barrier without noise: whether the drift has ever pointed at it


class Sites(Record):
    """Some nodes, with the model's `contract` kernel on them."""

    points: Points
    count: int
    nodes: Ints
    unheld: Floats  # values that are to be held within the obstacles; `points.given` receives the result
    counted: Floats  # 1 where the obstacles apply, and else 0


class Exercise(Record):
    """The rules of `on_exercise`. A node that one of them *sets* is fixed for as long as its holder rests."""

    count: int
    rules: Ints  # see Model.exercise_rules
    points: Points  # the model's `exercise` kernel, on all nodes
    may_be_set: Floats  # 1 if the component has a rule and no barrier fixes the node, and else 0
    set_by: Ints  # the rule, or -1
    changes: Ints  # how often that has changed in this step


class Constraints(Record):
    """The obstacles, barriers and walls."""

    has_obstacles: int
    chained: int  # whether an obstacle depends on the solution
    vary_in_time: int
    everywhere: Sites
    stopped: Sites  # the fixed nodes; `counted` marks those that lie on a barrier
    may_be_free: Floats  # by stopped node: 1 if it lies on barriers without noise alone, and else 0
    follows: int  # whether a knock-in's rebates, or the obstacles that hold them, depend on the solution
    exercise: Exercise
    walls: Sites
    multiplier: Floats  # the rate at which an obstacle pushes u
    sides: Ints  # +1 on a node that rests on the lower obstacle, -1 on the upper, and else 0
    result: float  # of the last task of constraints.enforce that has one
    contradiction: int  # a node at which no value meets the obstacles; or -1


class Blocks(Record):
    """Room in which to solve a line of all components together: see time/blocks.py."""

    side: int  # of a block: n, rounded up to whole vectors
    window: Floats  # one node's rows, of BANDS blocks
    firsts: Ints  # by row of the window: its first column that is not 0
    ends: Ints  # and the one after its last
    solved: Floats  # every node's rows, of the two blocks above the diagonal
    lengths: Ints  # by row of those: where its zeros begin
    v: Floats  # by node, a block's side


class Ghosts(Record):
    """The nodes beyond the ends of periodic axes: see space/ghosts.py."""

    count: int
    nodes: Ints
    originals: Ints  # by ghost: the node that it stands for
    around: Ints  # by axis: the number of nodes on its circle, or 0 if it is not periodic
    operator: int  # the address of the operator's own kernel
    has_added: int  # whether that adds diffusion
    solver: int  # the address of the solver along an axis that is not periodic
    matrix: Floats  # room for the system of one circle: see time/cyclic.py
    v: Floats


class MeanMatrix(Record):
    """The matrix from u to its mean change under one kind of jump.

    Its rows are the nodes of the axes that the jump reads. It serves each *line*: a node of the other axes.
    """

    size: int
    row_nodes: Ints  # what each row adds to a node's number
    lines: int
    line_nodes: Ints  # and each line
    entries: Floats  # column by column if it is dense, and else row by row
    side: int  # if it is dense: its size, rounded up to whole vectors. Otherwise 0
    starts: Ints  # if it is sparse: where each row's entries begin. Otherwise zeros
    columns: Ints  # and each entry's column
    v: Floats  # room for u on one line
    product: Floats


class MeanRecord(Record):
    """The jumps' means, if each kind has a MeanMatrix: see time/with_means.py."""

    stepper: int  # the address of its kernel
    count: int  # of the kinds
    matrices: Pointer[MeanMatrix]
    rows: int  # n for each kind
    given: Floats  # the rows of `points.given` from which F takes them
    earlier: int  # how many are kept besides the last
    history: Floats  # by (age, row), and without the nodes that fill the last block
    ahead: Floats  # by (step, earlier mean): its weight in the extrapolation
    rate: Floats  # by node: of all kinds together
    stable: float  # the greatest h * rate at which they are extrapolated


class Equations(Record):
    n: int
    count: int  # of the nodes, without those that fill the last block
    linearise: int  # the address of the operator's kernel, which sets `points`, `right` and `bands` from u
    points: Points  # the jets and the jumps' means, and the terms of F
    lines: Pointer[Line]
    face_count: int
    faces: Pointer[Face]
    constraints: Constraints
    u: Floats
    last: Floats  # u after the last step
    older: Floats  # and after the one before
    free: Floats  # 0 on a fixed node, and else 1
    solved: Floats  # the same, but 0 on a node that an implicit step keeps on an obstacle too
    source: Floats  # which is added to F
    damping: Floats  # times u - last, which is taken from F
    right: Floats  # the rate of change of u; then the right-hand side of a linear system; then its solution
    change: Floats  # u - last
    correction: Floats  # the last that Newton's method made
    bands: Floats  # by (component, axis, band): the derivatives of the rate by u along an axis
    couplings: int  # how many are implicit: all or none
    coupled: Ints  # see FormCode.couplings
    blocks: Blocks
    least_size: Floats  # one number for each component, below which |u| counts as that number
    # For the monotone operator.
    added: Floats  # by (component, axis): the diffusion that it adds
    least_speed: Floats  # by axis: the least drift that the added diffusion allows for
    keeps_added: int  # whether the added diffusion may only grow
    # If a state is periodic.
    ghosts: Ghosts


@helper
def usable(value: float, free: float) -> float:
    """Return a derivative of F, or 0 if the node is fixed or the derivative is not a finite number."""
    return value if (free > 0.0) & (abs(value) < math.inf) else 0.0


@helper
def jet_row(equations: Equations, k: int, entry: int) -> Floats:
    points = equations.points
    return at(points.given, (k * jet_size(points.d) + entry) * points.nodes)


@helper
def term_row(equations: Equations, k: int, row: int) -> Floats:
    points = equations.points
    return at(points.found, (k * (1 + jet_size(points.d)) + row) * points.nodes)


@helper
def band_row(equations: Equations, k: int, i: int, band: int) -> Floats:
    points = equations.points
    return at(equations.bands, ((k * points.d + i) * BANDS + band) * points.nodes)


@helper
def undefined_node(equations: Equations) -> int:
    """Return a free node on which `right` is not a finite number, or -1. Counting them first vectorises."""
    right, free, nodes, count = equations.right, equations.free, equations.points.nodes, 0
    for m in range(equations.n * nodes):
        count += (free[m] > 0.0) & (not abs(right[m]) < math.inf)
    for m in range(equations.n * nodes if count else 0):
        if free[m] > 0.0 and not abs(right[m]) < math.inf:
            return m % nodes
    return -1


@helper
def coupling(equations: Equations, c: int, i: int, node: int, band: int) -> float:
    """Return the derivative of coupling c by the other component, band - CENTRE nodes along axis i.

    A coupling through the other's value belongs to no axis, and is given to the last.
    """
    points, line, entry = equations.points, equations.lines[i], equations.coupled[3 * c + 2]
    is_solved = equations.solved[equations.coupled[3 * c] * points.nodes + node]
    slope = usable(term_row(equations, equations.n, c)[node], is_solved)
    if entry == 0:
        return slope if band == CENTRE and i == points.d - 1 else 0.0
    return slope * line.first[band * line.period + node % line.period] if entry == 1 + i else 0.0
