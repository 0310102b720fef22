"""The compiled kernels of a generated module, and the meaning of all that they are passed.

A time slice is a flat row-major array. Each axis has HALO ghost nodes at both ends, and the last
has PADDING spare nodes after those.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

from symbsde.interface.functions import Array, Parameters
from symbsde.interface.structure import MAX_GRID_DIMENSION, MapForm
from symbsde.jit.kernel import Kernel
from symbsde.jit.records import Floats, Pointer, Record, record_type

HALO = 3  # the reach of the widest stencil, the sixth difference that upwinds
PADDING = 7  # so that a row can be swept in whole vectors of eight
# The cell Peclet number, |drift| spacing / (variance / 2), up to which diffusion damps what central
# differences leave. The rest of the drift is differenced upwind. Three points are monotone up to the second.
FIVE_POINT_PECLET, THREE_POINT_PECLET = 4, 2


class Span(Record):
    """One axis of a sweep. Indices count from the first ghost node."""

    low: int  # the nodes from low up to, but without, high are updated
    high: int
    known_low: int  # `old` holds on these, and on a halo around them
    known_high: int
    size: int  # of the stored slice
    stride: int


class Sweep(Record):
    """One pass over a box of nodes: out = kept * out + (1 - kept) * old + weight * (right-hand side)."""

    box: Annotated[Pointer[Span], MAX_GRID_DIMENSION]
    weight: float
    kept: float  # 0 or 1, unless the differences are of sixth order
    time: float  # at which the coefficients are read
    later: float  # the later end of the step
    reached: float  # the time that `out` belongs to
    slack: float  # by which `out` may pass the obstacles: 0, or infinity
    u_old: Floats  # the solution before and after this stage, for the fields that follow it
    u_new: Floats
    scratch: Floats  # this thread's room for SweepCode.scratch_rows rows


class Direction(NamedTuple):
    """What a sensitivity differentiates along. Nodes follow a barrier: w changes by slide + swell * w."""

    parameters: Array
    slide: Array
    swell: Array


class MeshNumbers(NamedTuple):
    """What one level fixes, by axis. See MapForm."""

    s: list[Array]  # the grid coordinate of every stored node
    spacing: list[float]
    velocity: Array
    shear: Array
    unshear: Array  # its inverse
    origin: Array
    width: Array
    cap: float  # the |z_j| beyond which the driver is continued along its tangent
    mirror: float  # a negative argument a of a root or logarithm in the driver is taken as -mirror * a
    # On a graded map, at every stored node: w, and its first and second derivatives by s.
    w: Sequence[Array] = ()
    dw: Sequence[Array] = ()
    ddw: Sequence[Array] = ()


def constants_record(
    numbers: Sequence[str] = (), by_node: Sequence[str] = (), tables: Sequence[str] = ()
) -> Any:
    """The type of a sweep's constants: single numbers, arrays along one axis, and packed tables."""
    return record_type(
        "Constants", dict.fromkeys(numbers, float) | dict.fromkeys([*by_node, *tables], Floats)
    )


class SweepCode(NamedTuple):
    """kernel(out: Floats, old: Floats, constants, sweep: Sweep). `out` and `old` never overlap."""

    kernel: Kernel
    constants: Callable[[Parameters, MeshNumbers, Direction | None], Record]
    scratch_rows: int = 0


class AdjointCode(NamedTuple):
    """See derive/adjoint.py. `terms` fills a slice that is 0 where an obstacle holds u and else 1; one for
    each difference; and three for each look-up: its weight, and the places of its arguments.
    """

    terms: SweepCode
    differences: Sequence[Sequence[tuple[int, tuple[int, ...]]]]  # each is (weight, offset by axis) pairs
    tables: Sequence[int]  # by look-up: the parameter's position


class Discretisation(NamedTuple):
    """A scheme's coordinates, and its sweeps for u and for a sensitivity of u.

    For implicit steps those give weight * (right-hand side) alone, and there are more. `jacobian` fills
    2 d + 1 slices: for each axis the coefficients of the undivided second and first differences in the
    linearised equation, and then df/dy. A projection holds a field within the obstacles.
    """

    form: MapForm
    solution: SweepCode
    sensitivity: SweepCode | None = None
    jacobian: SweepCode | None = None
    projection: SweepCode | None = None
    sensitivity_projection: SweepCode | None = None
    adjoint: AdjointCode | None = None  # of `sensitivity`, for explicit steps
    order: int = 4  # of the grid method's differences
    upwinds: bool = False  # whether the explicit sweep differences some drift upwind


class Point(Record):
    """The arguments of a PointValue, or their rates of change."""

    time: float
    on_date: int  # whether this time is an exercise date
    y: float
    x: Annotated[Floats, MAX_GRID_DIMENSION]
    parameters: Floats


class PointValue(NamedTuple):
    """A terminal, event or boundary value: kernel(out: Floats, point: Point, change: Point).

    `value` puts the value in out[0], and after it the switches: functions whose zeros are its kinks and
    jumps. `derivative` puts there the derivative of each along `change`. A map of the states, and a flux,
    have an entry for each axis instead.
    """

    value: Kernel
    derivative: Kernel | None = None
    switch_axes: tuple[tuple[int, ...], ...] = ()  # the states on which each switch depends
    axes: tuple[int, ...] = ()  # and those on which the value does
    uses_y: bool = False
    uniform: bool = False  # whether it is the same at every t and x
