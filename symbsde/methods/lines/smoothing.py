"""Put data with kinks or jumps on the nodes, so that their place in a cell does not matter.

Let g be what the data add to u. A node gets its own value, plus the mean under its hat function of what the
straight lines through g's nodal values miss. That keeps g's mass and first moment, however uneven the cells.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.methods.lines.axis import WIDTH, Axis
from symbsde.methods.lines.mesh import Mesh
from symbsde.solve.problem import Problem

SAMPLES = {1: 16, 2: 5, 3: 3}  # along each axis of a cell
Data = Callable[[Array, Array], Array]  # of x, and of u there


def rough_axes(problem: Problem) -> set[int]:
    """Only noise makes a node's value a mean: along another axis, the data stay as they are."""
    code = problem.model.code.lines
    assert code
    axes = {switch.axis for switch in code.switches if switch.source is Source.TERMINAL}
    is_anywhere = (
        -1 in axes
        or problem.obstacles
        or any(use.source is Source.TERMINAL for use in problem.structure.table_uses)
    )
    return {i for i in code.noisy if is_anywhere or i in axes}


def _matrix(nodes: Array, weights: Array, count: int) -> sparse.csr_array:
    """Each is (point, node)."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(nodes), count))


def matrix_of(axis: Axis, points: Array) -> sparse.csr_array:
    """It takes values from the nodes to the points."""
    nodes, weights = axis.weights(points)
    return _matrix(nodes.T, weights.T, len(axis.x))


def along(matrix: sparse.csr_array | Array, values: Array, axis: int) -> Array:
    moved = values.swapaxes(0, axis)
    found: Array = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
    return found


class _Samples(NamedTuple):
    """Of an axis. A node off the live segment is its own sample."""

    points: Array
    by_cubics: sparse.csr_array  # from the nodes
    by_lines: sparse.csr_array
    to_nodes: sparse.csr_array


class Smoothing:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._samples = {
            i: _samples(mesh.axes[i], SAMPLES[mesh.problem.d]) for i in sorted(rough_axes(mesh.problem))
        }

    def of(self, data: Data, mapped: Sequence[int] = ()) -> Array:
        """By (component, node). Along the `mapped` axes `data` gets u on the nodes, and reads it itself."""
        mesh, u = self._mesh, self._mesh.shaped(self._mesh.u)
        on_nodes = data(mesh.shaped(mesh.x), u)
        if self._samples:
            points = [
                self._samples[i].points if i in self._samples else axis.x for i, axis in enumerate(mesh.axes)
            ]
            given, straight = u, on_nodes - u
            for i, samples in self._samples.items():
                given = given if i in mapped else along(samples.by_cubics, given, 1 + i)
                straight = along(samples.by_lines, straight, 1 + i)
            missed = data(np.array(np.meshgrid(*points, indexing="ij")), given) - straight
            for i in self._samples.keys() & mapped:
                given = along(self._samples[i].by_cubics, given, 1 + i)
            missed = np.nan_to_num(missed - given, posinf=0.0, neginf=0.0)
            for i, samples in self._samples.items():
                missed = along(samples.to_nodes, missed, 1 + i)
            on_nodes = on_nodes + missed
        return on_nodes.reshape(len(on_nodes), -1)


def _samples(axis: Axis, each: int) -> _Samples:
    x, live, shares = axis.x, axis.live, (np.arange(each) + 0.5) / each
    cells = np.repeat(np.arange(live.start, live.stop - 1), each)
    others = np.r_[: live.start, live.stop : len(x)]
    shares, lengths = np.resize(shares, len(cells)), np.diff(x)[cells]
    points = np.append(x[cells] + lengths * shares, x[others])
    nodes = np.vstack([cells[:, None] + [0, 1], others[:, None] + [0, 0]])
    hats = np.append(shares, np.zeros(len(others)))[:, None] * [-1, 1] + [1, 0]
    masses = hats * np.append(lengths, np.ones(len(others)))[:, None]
    masses /= np.bincount(nodes.ravel(), masses.ravel())[nodes]
    cubics, weights = axis.weights(points, alive=True)
    cubics[:, len(cells) :], weights[:, len(cells) :] = others, np.eye(WIDTH, 1)
    return _Samples(
        points,
        _matrix(cubics.T, weights.T, len(x)),
        _matrix(nodes, hats, len(x)),
        _matrix(nodes, masses, len(x)).T,
    )


def read_along(mesh: Mesh, values: Array, places: dict[int, Array]) -> Array:
    """`values` are on the nodes along the axes of `places`, and already at the points along the others."""
    if not places:
        return values
    index: list[Any] = list(np.ix_(*map(range, next(iter(places.values())).shape)))
    stencils, total = {i: mesh.axes[i].weights(own, alive=True) for i, own in places.items()}, np.zeros(())
    for corner in itertools.product(range(WIDTH), repeat=len(places)):
        for k, (i, (nodes, _)) in zip(corner, stencils.items(), strict=True):
            index[i] = nodes[k]
        total = (
            total
            + math.prod(weights[k] for k, (_, weights) in zip(corner, stencils.values(), strict=True))
            * values[(slice(None), *index)]
        )
    return total
