"""u and its derivatives at the start, read from a level's last slice."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from symbsde.grid.fused import lagrange
from symbsde.grid.fused.level.fields import Sensitivity
from symbsde.grid.fused.level.time_loop import TimeLoop
from symbsde.interface.functions import Array
from symbsde.solve.values import Values

_STENCIL = 8  # nodes along each axis: even its second derivative is of a higher order than the scheme
_LEAST_STENCIL = 4  # within a narrow band: a cubic there is better than any polynomial across its ends
_ON = 1e-4  # of a cell: a node this close to a breakpoint is on it
_SAWTOOTH = 3  # the column of `_weights` after derivatives 0 to 2


class StartReading(NamedTuple):
    """What is read from the stencil around the start."""

    values: Values  # by s
    least: float  # of u over the stencil
    greatest: float
    sawtooth: float  # the amplitude of the shortest wave in it


@functools.cache
def _table() -> Array:
    """Return the coefficients of `_weights` as polynomials in the offset, by power."""
    table = np.zeros((_STENCIL, _STENCIL, _SAWTOOTH + 1))
    table[..., :_SAWTOOTH] = lagrange.coefficients(_STENCIL).transpose(1, 2, 0)
    table[0, :, _SAWTOOTH] = polynomial.polypow([0.5, -0.5], _STENCIL - 1)
    return table.reshape(_STENCIL, -1)


def _weights(offset: float) -> Array:
    """Return the weights at `offset` nodes past the stencil's first, as (node, column).

    The columns give u, its first and second derivatives, and the amplitude of the shortest wave.
    """
    distance = offset - (_STENCIL - 1) / 2
    weights: Array = np.dot([distance**power for power in range(_STENCIL)], _table()).reshape(_STENCIL, -1)
    return weights


def _smooth_part(held: slice, index: float, breakpoints: list[float]) -> slice:
    """Return the nodes between the breakpoints either side of `index`, or all if those are too few."""
    if not breakpoints:
        return held
    low = max([held.start, *(math.ceil(b - _ON) for b in breakpoints if b <= index + _ON)])
    high = min([held.stop, *(math.floor(b + _ON) + 1 for b in breakpoints if b > index + _ON)])
    return slice(low, high) if high - low >= _LEAST_STENCIL else held


def _along_axis(held: slice, index: float, breakpoints: list[float]) -> tuple[slice, Array]:
    """Return the stencil's nodes and weights. Those beyond a breakpoint count only towards the sawtooth."""
    smooth = _smooth_part(held, index, breakpoints)
    width = smooth.stop - smooth.start
    if width >= _STENCIL:
        # A start on a node must have the same stencil on every level, whatever the rounding.
        first = min(max(math.floor(index + _ON) - (_STENCIL // 2 - 1), smooth.start), smooth.stop - _STENCIL)
        return slice(first, first + _STENCIL), _weights(index - first)
    first = min(smooth.start, held.stop - _STENCIL)
    weights = _weights(index - first)
    (_, narrow) = lagrange.stencil(np.array([index - smooth.start]), width, width)
    weights[:, :_SAWTOOTH] = 0.0
    weights[smooth.start - first : smooth.stop - first, :_SAWTOOTH] = narrow[:, 0].T
    return slice(first, first + _STENCIL), weights


def stencil_at_start(loop: TimeLoop) -> tuple[list[slice], list[Array]]:
    """Return, by axis, the nodes of the stencil around the start and their `_weights`."""
    mesh, corner, matrices = loop.setup.mesh, [], []
    for i, (start, zero, step) in enumerate(
        zip(mesh.plan.start.tolist(), mesh.first, mesh.spacing, strict=True)
    ):
        index = (start - zero) / step
        breakpoints = [(s - zero) / step for s in mesh.plan.alignment.places[i]]
        nodes, weights = _along_axis(loop.box[i], index, breakpoints)
        corner.append(nodes)
        matrices.append(weights)
    return corner, matrices


def read_start(loop: TimeLoop, sensitivities: Sequence[Sensitivity]) -> StartReading:
    """Return u, its derivatives by s and its sensitivities at the start, once the loop has run."""
    mesh, d, (corner, matrices) = loop.setup.mesh, loop.setup.mesh.d, stencil_at_start(loop)
    tensors = block = loop.values[(slice(None), *corner)]
    for matrix in matrices:
        tensors = tensors.reshape(len(tensors), _STENCIL, -1).transpose(0, 2, 1) @ matrix
    (own, *others), spacing = tensors.reshape(len(tensors), -1).tolist(), mesh.spacing
    units = [1.0, *spacing, *[a * b for a in spacing for b in spacing]]
    jet = np.array(
        [own[k] / unit for k, unit in zip(lagrange.jet_positions(d, _SAWTOOTH + 1, 2), units, strict=True)]
    )
    value, gradient, hessian = own[0], jet[1 : d + 1], jet[d + 1 :].reshape(d, d)
    by_parameter = [
        found[0] + field.start @ gradient for field, found in zip(sensitivities, others, strict=True)
    ]
    near = block[0].ravel().tolist()
    sawtooth = max([abs(own[_SAWTOOTH * (_SAWTOOTH + 1) ** axis]) for axis in range(d)])
    return StartReading(
        Values(value, gradient, hessian, np.array(by_parameter)), min(near), max(near), sawtooth
    )
