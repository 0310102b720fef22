"""Put data with kinks or jumps on the nodes, so that the error does not depend on where those lie in their cells.

Of data g, a node gets its own value, plus the mean under its hat function of what the cubics through the nodes miss.
That keeps g's mass and first moment, and changes smooth data only at the fourth order.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.methods.lines.axis import WIDTH, Axis
from symbsde.methods.lines.mesh import Mesh
from symbsde.solve.problem import Problem

SAMPLES = {1: 16, 2: 5, 3: 3}  # along each axis of a cell
Data = Callable[[Array, Callable[[Array], Array]], Array]  # of x, and of what takes values from the nodes to x


def rough_axes(problem: Problem) -> set[int]:
    """Only noise makes a node's value a mean: along another axis, the data stay as they are."""
    code = problem.model.code.lines
    assert code
    axes = {switch.axis for switch in code.switches if switch.source is Source.TERMINAL}
    is_anywhere = -1 in axes or problem.obstacles or any(use.source is Source.TERMINAL for use in problem.structure.table_uses)
    return {i for i in code.noisy if is_anywhere or i in axes}


def matrix_of(axis: Axis, points: Array, alive: bool = False) -> sparse.csr_array:
    """It takes values from the nodes to the points."""
    nodes, weights = axis.weights(points, alive)
    rows = np.arange(0, WIDTH * len(points) + 1, WIDTH)
    return sparse.csr_array((weights.T.ravel(), nodes.T.ravel(), rows), shape=(len(points), len(axis.x)))


def along(matrix: sparse.csr_array | Array, values: Array, axis: int) -> Array:
    moved = values.swapaxes(0, axis)
    found: Array = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
    return found


class Smoothing:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._points = mesh, [axis.x for axis in mesh.axes]
        self._to_samples, self._to_nodes = dict[int, sparse.csr_array](), dict[int, sparse.csr_array]()
        for i in rough_axes(mesh.problem):
            self._points[i], self._to_samples[i], self._to_nodes[i] = _samples(mesh.axes[i], SAMPLES[mesh.problem.d])

    def of(self, data: Data, mapped: Sequence[int] = ()) -> Array:
        """By (component, node). Values are not taken along the `mapped` axes, which `data` reads for itself."""
        mesh = self._mesh
        on_nodes = data(mesh.shaped(mesh.x), lambda values: values)
        if self._to_samples:
            missed = data(np.array(np.meshgrid(*self._points, indexing="ij")), lambda values: self._sampled(values, mapped))
            missed = np.nan_to_num(missed - self._sampled(on_nodes), posinf=0.0, neginf=0.0)
            for i, matrix in self._to_nodes.items():
                missed = along(matrix, missed, 1 + i)
            on_nodes = on_nodes + missed
        return on_nodes.reshape(len(on_nodes), -1)

    def _sampled(self, values: Array, but: Sequence[int] = ()) -> Array:
        for i, matrix in self._to_samples.items():
            values = values if i in but else along(matrix, values, 1 + i)
        return values


def _samples(axis: Axis, each: int) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
    """Their places; and the matrices from the nodes, and back. A node off the live segment is its own sample."""
    x, live, shares = axis.x, axis.live, (np.arange(each) + 0.5) / each
    cells, others = np.arange(live.start, live.stop - 1), np.r_[: live.start, live.stop : len(x)]
    lengths = np.diff(x[live])[:, None]
    points = (x[cells, None] + lengths * shares).ravel()
    own = sparse.csr_array((np.ones(len(others)), others, np.arange(len(others) + 1)), shape=(len(others), len(x)))
    nodes = np.repeat(cells, each)[:, None] + [0, 1]
    hats = np.stack([(lengths * (1 - shares)).ravel(), (lengths * shares).ravel()], axis=1)
    hats /= np.bincount(nodes.ravel(), hats.ravel())[nodes]
    back = sparse.csr_array((hats.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 2)), shape=(len(points), len(x)))
    forth = matrix_of(axis, points, alive=True)
    if len(others):
        forth, back = sparse.vstack([forth, own], format="csr"), sparse.vstack([back, own], format="csr")
    return np.append(points, x[others]), forth, back.T


def read_along(mesh: Mesh, values: Array, places: dict[int, Array]) -> Array:
    """`values` are on the nodes along the axes of `places`, and already at the points along the others."""
    if not places:
        return values
    index = list(np.ix_(*map(range, next(iter(places.values())).shape)))
    stencils, total = {i: mesh.axes[i].weights(own, alive=True) for i, own in places.items()}, np.zeros(())
    for corner in itertools.product(range(WIDTH), repeat=len(places)):
        for k, (i, (nodes, _)) in zip(corner, stencils.items(), strict=True):
            index[i] = nodes[k]
        total = total + math.prod(weights[k] for k, (_, weights) in zip(corner, stencils.values(), strict=True)) * values[:, *index]
    return total
