"""All that the compiled time loop is told. An address is that of a kernel, or 0 if there is none."""

from typing import Annotated

from symbsde.grid.fused.kernels.geometry import MapAxis, Motion
from symbsde.interface.kernels import Point, Span, Sweep
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.jit.records import Floats, Ints, Pointer, Record

SOURCES = 3  # the most other buffers that a stage starts from
GHOST_NODES = 5  # the most nodes that a ghost is extrapolated from
WIDTH = 6  # the nodes of a quintic, by which a value is smoothed and read between nodes
FOLDED = 4  # the most nodes that a ghost is taken from under implicit steps, and beside a wall
# Of a step: coefficients are read this far inside it, so that one that jumps at its end is read on its side.
INSIDE = 1e-7
AFRESH = 2  # see Implicit.restarts


class Stage(Record):
    """out = base + weight * h * (right-hand side at old). `out` and `old` number a field's buffers."""

    out: int
    old: int
    weight: float
    time: float  # when the coefficients are read, as a fraction of the step from its later end
    reached: float  # likewise, the time that `out` belongs to
    kept: float  # the share of `base` that is what `out` holds; the rest is `old`
    # If it `combines`, `out` is first set to own_share * out + the sum of shares * sources.
    combines: int
    own_share: float
    sources: Annotated[Ints, SOURCES]
    shares: Annotated[Floats, SOURCES]


class FieldRecord(Record):
    """u, or a sensitivity. Each stage is applied to every field in turn."""

    values: Floats  # (buffer, node)
    sweep: int  # address
    constants: Floats  # that sweep's own record
    boundary_value: int  # address: a PointValue's value for u, and its derivative for a sensitivity
    boundary_is_uniform: int
    flux_value: int  # address: the same for a wall's flux
    parameters: Floats
    direction: Floats  # by parameter
    motion: Pointer[Motion]
    projection: int  # address, for implicit steps
    projection_constants: Floats


class MeshAxis(Record):
    """The nodes and the two boundaries of one axis."""

    first: float  # s at index 0
    spacing: float
    size: int  # as stored
    stride: int
    last: int  # the index of the last node that is not a ghost
    closed: Annotated[Ints, 2]  # by side: whether the boundary is a true one, which lies on the end node
    prescribed: Annotated[Ints, 2]  # and whether it gives that node its value
    # By side, the first two ghosts from the last FOLDED nodes, less any flux. Implicit steps fold them in.
    ghosts: Annotated[Floats, 2 * 2 * FOLDED]
    wall_cell: Annotated[Floats, 2]  # by side: the length of a wall's cell in the state, or else 0
    span: int  # nodes over which a far field's slope is read
    fill: Annotated[Ints, 2]  # by side: the address of that boundary's kernel
    low: int  # the active region, on entry and on return: values hold from low up to, but without, high
    high: int


class Extent(Record):
    """The active region along one axis, during one period, in s."""

    low: float
    centre: float
    high: float


class Row(Record):
    """One node's row of a complementarity problem: see complementarity.py."""

    below: float
    diagonal: float
    above: float
    held: int  # 1 on the lower obstacle, -1 on the upper, 0 if free
    prescribed: int
    right: float
    change: float  # given where the node is held or prescribed, and otherwise solved for
    inverse: float  # of the pivot
    eliminated: float  # `above`, after elimination
    push: float  # the Lagrange multiplier of a held node
    inside: int  # at a contact that is placed: the way to its held neighbours, or else 0
    share: float  # and its push as a share of theirs


class Implicit(Record):
    """What only implicit steps need."""

    jacobian: int  # address
    constants: Floats  # its own record
    slices: Floats  # what it fills: see interface.kernels.Discretisation
    varies: int  # whether that changes from step to step
    # By step: nonzero if it follows a kink or a jump, and so is of first order, and damps. AFRESH if the
    # fields have just been given their values.
    restarts: Ints
    theta: float  # the share of a step that is implicit
    solve: int  # address: solves along lines
    rows: Pointer[Row]  # by stored node, for a complementarity problem


class Tape(Record):
    """Each stage of a run of explicit steps, for the backward pass of adjoint.py."""

    u: Floats  # (stage, row, node): what it read; and with two rows, what it gave
    rows: int
    boxes: Ints  # (stage, axis, side): its active region
    weights: Floats  # (buffer, node): the derivatives of Y0 by a field's buffers
    # By (axis, side, ghost, node): how a closed end's ghosts were made from the nodes before them.
    ghosts: Floats
    terms: int  # address: see interface.kernels.AdjointCode
    constants: Floats
    slices: Floats  # what that fills
    differences: int
    entry_count: int  # of all the differences together
    entry_slice: Ints
    entry_offset: Ints
    entry_weight: Floats
    lookups: int
    gradients: Floats  # by the tables' coefficients, each laid out as the table is packed
    gradient_start: Ints  # by look-up


class SharedRun(Record):
    """All that the threads of one run share."""

    d: int
    axes: Pointer[MeshAxis]
    map: Pointer[MapAxis]
    nodes: int  # in a stored slice
    fields: Pointer[FieldRecord]
    field_count: int
    times: Floats  # from T down to 0
    slack: Floats  # by step: see interface.kernels.Sweep
    stages: Pointer[Stage]
    stage_count: int
    alternates: int  # 1 if buffers 0 and 1 change places after every step
    combine: int  # address: carries out Stage.combines
    implicit: Implicit
    record: int  # address: puts a stage on the tape
    tape: Tape
    move: int  # address: moves the active region
    extrapolation: Annotated[Floats, GHOST_NODES]  # a true boundary's ghost, from the nodes before it
    wall_weights: Floats  # (ghost, FOLDED + 1): on the nodes up to a wall, and on the rise over a cell there
    knots: Floats  # the times that bound the periods
    periods: int
    extents: Pointer[Extent]  # (period, axis)
    far_field: int  # address: fills a face that stops short of the mesh's end
    # A far field's slope, to measure its effect: this share of u's own, and this much more for each `span`.
    flux: float
    least_flux: float
    # The rest is for threads.py.
    threads: int
    meet: int  # address
    counters: Ints
    pause: int  # address: yields the processor
    next_wave: int  # address
    wave_rows: int


class Loop(Record):
    """One of the nested loops over a face: `count` nodes that are `gap` apart in memory."""

    count: int
    gap: int


class BoxFace(Record):
    """One side of the active region: the nodes first + (a multiple of each loop's gap)."""

    first: int
    loops: Annotated[Pointer[Loop], MAX_GRID_DIMENSION - 1]  # outermost first
    axis: int
    side: int
    outward: int  # the step to the first ghost node
    span: int  # of its axis, as far as the region goes
    depth: int  # how many nodes beyond it are to be filled
    fill: int  # address: fill(u: Floats, face, field, run, worker)


class System(Record):
    """(I - weight A) x = r along one axis, where A is its part of the Jacobian."""

    axis: int
    weight: float
    right: Floats  # r
    before: Floats  # a prescribed end's x is after - before
    after: Floats
    is_last: int  # then `after` receives before + x, and otherwise `right` receives x
    has_ghosts: int  # whether `after` has a first guess, whose ghosts show how a wall's flux changes


class Worker(Record):
    """One thread's own state."""

    number: int
    scratch: Floats  # for a sweep
    room: Floats  # for the stepper
    node_updates: int
    abandoned: int
    first_period: int  # those that the current step overlaps
    last_period: int
    active: Annotated[Pointer[Span], MAX_GRID_DIMENSION]  # the active region, and the one before it
    previous: Annotated[Pointer[Span], MAX_GRID_DIMENSION]
    active_nodes: int
    first_row: int  # its share of the first axis
    end_row: int
    waves: int
    stage: int
    sweep: Annotated[Pointer[Sweep], 1]
    faces: Annotated[Pointer[BoxFace], 2 * MAX_GRID_DIMENSION]
    face_count: int
    system: Annotated[Pointer[System], 1]
    # Room for a boundary's kernel.
    s: Annotated[Floats, MAX_GRID_DIMENSION]
    point: Annotated[Pointer[Point], 1]
    change: Annotated[Pointer[Point], 1]
    result: Annotated[Floats, MAX_GRID_DIMENSION]


class Mapped(Record):
    """Where an event sends the states, and the fields that are read there. Nodes leave out the ghosts."""

    value: int  # addresses: the map's PointValue
    derivative: int
    first: Annotated[Floats, MAX_GRID_DIMENSION]  # by axis: s at node 0
    spacing: Annotated[Floats, MAX_GRID_DIMENSION]
    nodes: Annotated[Ints, MAX_GRID_DIMENSION]
    u: Floats
    change: Floats  # a sensitivity's field
    # Room, by axis.
    x: Annotated[Floats, MAX_GRID_DIMENSION]
    dx: Annotated[Floats, MAX_GRID_DIMENSION]
    corner: Annotated[Ints, MAX_GRID_DIMENSION]  # the stencil's first node
    count: Annotated[Ints, MAX_GRID_DIMENSION]
    weights: Annotated[Floats, WIDTH * MAX_GRID_DIMENSION]
    rates: Annotated[Floats, WIDTH * MAX_GRID_DIMENSION]  # at which the parameter changes them
