"""The boundary conditions that are more than an axis's own weights, as records for the compiled loops."""

from collections.abc import Sequence

import numpy as np

from symbsde.grid.assembled.data import by_component
from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.plan.layout import Kind
from symbsde.grid.assembled.records import NOISELESS_BARRIER, OPEN_END, WALL, Face
from symbsde.grid.assembled.space.axis import Axis, Stencils
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem

_FAR_OUT = 0.2  # the share of an axis's nodes, at each end, over which the data must not turn
_FLAT = 1e-12  # of the data: a smaller rise is rounding
_MOST_GROWTH = 3.0  # of the logarithm of u's slope over one scale, beyond an open end


def face_nodes(shape: tuple[int, ...], is_beyond: Array, i: int, node: int) -> Array:
    """Return the numbers of the nodes that have this one on axis i, and are beyond no barrier."""
    numbers = np.arange(len(is_beyond)).reshape(shape).take(node, axis=i).ravel()
    return numbers[~is_beyond[numbers]]


def faces_of(
    problem: Problem, operator: Operator, axes: Sequence[Axis], stencils: Sequence[Stencils], x: Array,
    is_beyond: Array,
) -> tuple[list[Face], Array]:  # fmt: skip
    """Return the faces, and the nodes of all walls one after another."""
    form, shape = form_of(problem), tuple(len(axis.x) for axis in axes)
    faces, on_walls = [], np.empty(0, np.int64)
    for i, axis in enumerate(axes):
        stride = int(np.prod(shape[i + 1 :]))
        for (node, kind), inward in zip(axis.ends, (1, -1), strict=True):
            # A control may point either way on a barrier, so the monotone operator leaves that one fixed.
            may_be_free = i not in form.noisy and not (operator.is_monotone and i in form.steered)
            if not {Kind.WALL: True, Kind.BARRIER: may_be_free, Kind.OPEN: operator.is_monotone}.get(kind):
                continue
            nodes = face_nodes(shape, is_beyond, i, node)
            face = Face(kind=NOISELESS_BARRIER, axis=i, inward=inward * stride, count=len(nodes), nodes=nodes)
            if kind is Kind.WALL:
                to_slope, to_bend = stencils[i].by_flux[:, node].tolist()
                face = face.replace(kind=WALL, first_value=len(on_walls), to_slope=to_slope, to_bend=to_bend)
                on_walls = np.append(on_walls, nodes)
            elif kind is Kind.OPEN:
                slope, bend = _open_end(problem, axis, x[:, nodes], inward)
                face = face.replace(kind=OPEN_END, slope_by_rise=slope, bend_by_rise=bend)
            faces.append(face)
    return faces, on_walls


def _open_end(problem: Problem, axis: Axis, face: Array, inward: int) -> tuple[Array, Array]:
    """Return what the rise of u to the next node adds to its first and second derivatives on an open end.

    Beyond the end, u's slope changes as the terminal value's does; or it vanishes, if that is flat or turns
    far out. This is exact for a power or an exponential, and so keeps u concave where F needs it to be.

    But it gives the next node a negative weight, on which a stationary solution's active set can cycle in
    several states. There the slope always vanishes, and the obstacle holds u wherever that would grow.
    """
    c, inwards = axis.layout.coordinate, axis.x[axis.live][::inward]
    ghost = c.state(2 * c.offset(inwards[0]) - c.offset(inwards[1]))
    along = np.append(ghost, inwards[: max(int(_FAR_OUT * len(inwards)), 2)])
    x = np.repeat(face[..., None], len(along), axis=2)
    x[axis.layout.axis] = along
    data = by_component(problem, problem.at_maturity(x), x)
    rises = np.diff(data)
    slopes = np.where(np.abs(rises) > _FLAT * np.abs(data[..., 1:]), rises / np.diff(along), 0.0)
    is_steady = (slopes[..., 0] * slopes[..., 1] > 0) & (slopes * slopes[..., :1] >= 0).all(axis=-1)
    is_steady &= not (problem.stationary and problem.has_standing_obstacles and problem.d > 1)
    most = np.exp(_MOST_GROWTH * np.ptp(c.offset(along[:2])) / c.even_scale)
    gain = np.where(is_steady, np.minimum(slopes[..., 0] / slopes[..., 1], most), 0.0) - 1  # of the slope
    outer, inner = np.abs(np.diff(along[:3]))
    return inward * gain / (inner + outer), -2 * gain / (inner * (inner + outer))
