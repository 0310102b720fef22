"""The boundary conditions at the ends of an axis. A new one is a Kind, a Boundary and a line of BOUNDARIES.

A boundary gives the differences on its own node. Whatever it adds to them that is not a fixed multiple of u
is a Face (records.py), on which the compiled loops act without knowing the boundary.
"""

import enum
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.data import by_component
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.records import BY_FLUX, BY_RISE, NOISELESS_BARRIER, Face
from symbsde.grid.assembled.terms import form_of
from symbsde.grid.error.richardson import SECOND_ORDER
from symbsde.interface.functions import Array
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.walls import Walls
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import JUMP_BETWEEN_NODES, KINKED, Regularity

_FAR_OUT = 0.2  # the share of an axis's nodes, at each end, over which the data must not turn
_FLAT = 1e-12  # of the data: a smaller rise is rounding
_MOST_GROWTH = 3.0  # of the logarithm of u's slope over one scale, beyond an open end


class Kind(enum.Enum):
    """Of a place that has a node on every level."""

    OPEN = enum.auto()  # the domain is cut off there
    BARRIER = enum.auto()
    WALL = enum.auto()
    EDGE = enum.auto()  # of the set in which the state lives
    CUT = enum.auto()  # where a circle is opened: see circles.py
    # These lie within an axis.
    KNOCK_IN = enum.auto()  # a barrier that X goes on through
    KINK = enum.auto()
    START = enum.auto()

    @property
    def fixes_u(self) -> bool:
        return self in BOUNDARIES and BOUNDARIES[self].fixes_u


class EndWeights(NamedTuple):
    """The differences on an end's node. They multiply the rises of u from it to the next two nodes."""

    first: tuple[float, float] = (0.0, 0.0)
    second: float = 0.0  # on the next node alone
    may_lean: bool = False  # whether an operator may add diffusion over the first cell


class End(NamedTuple):
    """One end of an axis, on one level."""

    problem: Problem
    is_monotone: bool  # whether the operator is
    axis: int
    coordinate: Coordinate
    inwards: Array  # the axis's nodes, from this end on
    states: Array  # (state, node): the nodes of the mesh that lie on this end


class Surroundings(NamedTuple):
    """What decides how regularly the levels converge beside a boundary."""

    is_monotone: bool
    is_unresolved: bool  # whether the drift outweighs the noise along the axis
    is_hit: bool  # whether X can reach a barrier on the axis without a jump
    is_alone: bool  # whether there is one state, and no jumps


class Boundary:
    """Unless a subclass says otherwise, the equation holds on it without its diffusion."""

    feature: type[Barriers | Walls] | None = None  # whose `low` and `high` place it, if users declare it
    fixes_u = False  # whether u is given the rebate there
    allows_five_points = True

    def weights(self, near: float, far: float, is_monotone: bool) -> EndWeights:
        """`near` and `far` are the signed distances to the next two nodes."""
        if is_monotone:
            return EndWeights(first=(1 / near, 0.0))
        return EndWeights(first=(far / near / (far - near), -near / far / (far - near)))

    def face(self, end: End) -> Face | None:
        """Return what the compiled loops must add on this end, if anything. The caller sets its nodes."""
        return None

    def regularity(self, around: Surroundings) -> Regularity | None:
        """Return how this boundary limits the convergence of three points, or None if it does not."""
        return None


class Edge(Boundary):
    """X cannot leave by it, since the noise vanishes there. So no condition is set."""

    def regularity(self, around: Surroundings) -> Regularity | None:
        """A layer of nodes leans upwind. Under the monotone operator, the survey reports that."""
        return None if around.is_monotone else KINKED


class Dirichlet(Boundary):
    """A barrier, at which X is stopped."""

    feature, fixes_u = Barriers, True

    def face(self, end: End) -> Face | None:
        """Without noise it holds only where the drift reaches it. But a control may point either way."""
        form = form_of(end.problem)
        stays_fixed = end.axis in form.noisy or (end.is_monotone and end.axis in form.steered)
        return None if stays_fixed else Face(kind=NOISELESS_BARRIER)

    def regularity(self, around: Surroundings) -> Regularity:
        return _beside_a_layer(around, is_thin=around.is_unresolved and around.is_hit)


class Robin(Boundary):
    """A wall, at which X is reflected. A mirror image of the next node is raised by the flux."""

    feature = Walls
    allows_five_points = False  # five bands leave too few nodes for the flux

    def weights(self, near: float, far: float, is_monotone: bool) -> EndWeights:
        return EndWeights(second=2 / near**2, may_lean=True)

    def face(self, end: End) -> Face:
        near = end.inwards[1] - end.inwards[0]
        return Face(kind=BY_FLUX, to_slope=-np.sign(near), to_bend=2 / abs(near))

    def regularity(self, around: Surroundings) -> Regularity:
        return _beside_a_layer(around, is_thin=around.is_unresolved)


def _beside_a_layer(around: Surroundings, is_thin: bool) -> Regularity:
    """`is_thin`: whether the boundary layer is thinner than a cell."""
    if is_thin:
        return JUMP_BETWEEN_NODES
    return SECOND_ORDER if around.is_alone else KINKED


class OpenEnd(Boundary):
    """The domain is cut off. The lines take u to be straight there, and the monotone operator bends it."""

    def weights(self, near: float, far: float, is_monotone: bool) -> EndWeights:
        return EndWeights(first=(1 / near, 0.0), may_lean=is_monotone)

    def face(self, end: End) -> Face | None:
        if not end.is_monotone:
            return None
        slope, bend = _bent_like_the_data(end)
        return Face(kind=BY_RISE, slope_by_rise=slope, bend_by_rise=bend)


# Where two that users declare lie at one place, the later holds.
BOUNDARIES = {
    Kind.OPEN: OpenEnd(),
    Kind.EDGE: Edge(),
    Kind.CUT: Boundary(),  # its nodes are ghosts, which are overwritten: see space/ghosts.py
    Kind.WALL: Robin(),
    Kind.BARRIER: Dirichlet(),
}


def _bent_like_the_data(end: End) -> tuple[Array, Array]:
    """Return what the rise of u to the next node adds to its first and second derivatives on an open end.

    Beyond the end, u's slope changes as the terminal value's does; or it vanishes, if that is flat or turns
    far out. This is exact for a power or an exponential, and so keeps u concave where F needs it to be.

    But it gives the next node a negative weight, on which a stationary solution's active set can cycle in
    several states. There the slope always vanishes, and the obstacle holds u wherever that would grow.
    """
    problem, c, inwards = end.problem, end.coordinate, end.inwards
    ghost = c.state(2 * c.offset(inwards[0]) - c.offset(inwards[1]))
    along = np.append(ghost, inwards[: max(int(_FAR_OUT * len(inwards)), 2)])
    x = np.repeat(end.states[..., None], len(along), axis=2)
    x[end.axis] = along
    data = by_component(problem, problem.at_maturity(x), x)
    rises = np.diff(data)
    slopes = np.where(np.abs(rises) > _FLAT * np.abs(data[..., 1:]), rises / np.diff(along), 0.0)
    is_steady = (slopes[..., 0] * slopes[..., 1] > 0) & (slopes * slopes[..., :1] >= 0).all(axis=-1)
    is_steady &= not (problem.stationary and problem.has_standing_obstacles and problem.d > 1)
    most = np.exp(_MOST_GROWTH * np.ptp(c.offset(along[:2])) / c.even_scale)
    gain = np.where(is_steady, np.minimum(slopes[..., 0] / slopes[..., 1], most), 0.0) - 1  # of the slope
    outer, inner = np.abs(np.diff(along[:3]))
    return np.sign(inwards[1] - inwards[0]) * gain / (inner + outer), -2 * gain / (inner * (inner + outer))
