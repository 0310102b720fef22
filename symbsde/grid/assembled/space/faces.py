"""The nodes at the ends of a mesh's axes, with what their boundaries ask of the compiled loops."""

import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.plan.boundaries import BOUNDARIES, End
from symbsde.grid.assembled.records import BY_FLUX, Face
from symbsde.grid.assembled.space.axis import Axis
from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem


def face_nodes(shape: tuple[int, ...], is_beyond: Array, i: int, node: int) -> Array:
    """Return the numbers of the nodes that have this one on axis i, and are beyond no barrier."""
    numbers = np.arange(len(is_beyond)).reshape(shape).take(node, axis=i).ravel()
    return numbers[~is_beyond[numbers]]


def faces_of(
    problem: Problem, operator: Operator, axes: Sequence[Axis], x: Array, is_beyond: Array
) -> tuple[list[Face], Array]:
    """Return the faces, and one after another the nodes of all those that have a flux."""
    shape, faces, with_flux = tuple(len(axis.x) for axis in axes), list[Face](), np.empty(0, np.int64)
    for i, axis in enumerate(axes):
        for (node, kind), inward in zip(axis.ends, (1, -1), strict=True):
            nodes, inwards = face_nodes(shape, is_beyond, i, node), axis.x[axis.live][::inward]
            end = End(problem, operator.is_monotone, i, axis.layout.coordinate, inwards, x[:, nodes])
            if face := BOUNDARIES[kind].face(end):
                step = inward * math.prod(shape[i + 1 :])
                faces.append(
                    face.replace(
                        axis=i, inward=step, count=len(nodes), nodes=nodes, first_value=len(with_flux)
                    )
                )
                if face.kind == BY_FLUX:
                    with_flux = np.append(with_flux, nodes)
    return faces, with_flux
