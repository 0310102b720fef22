"""Put data with kinks or jumps on the nodes, so that their place in a cell does not matter.

Let g be what the data add to u. A node gets its own value, plus the mean under its hat function of what the
straight lines through g's nodal values miss. That keeps g's mass and first moment, however uneven the cells.

For five points the lines become quintics, and the hat function becomes the node's weight in those quintics.
That keeps five moments (Kreiss, Thomee and Widlund, 1970). The integrals are Gauss's, on cells that are cut
at the kinks.

These rules overshoot beside a kink, and a nonlinear F may never forget an overshoot. So under the monotone
operator a node gets the plain mean of g over its cell; or, if all kinks and jumps lie on nodes, the mean of
g's limits on its two sides.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.space.axis import Axis
from symbsde.grid.assembled.space.interpolation import along, sparse_rows
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.problem import Problem

SAMPLES = {1: 16, 2: 5, 3: 3}  # along each axis of a cell, by the number of states
_BESIDE = 1e-11  # of a state's size: the two sides of a jump are read this far from it
_GAUSS = np.polynomial.legendre.leggauss(5)  # exact for a quintic times a quartic
# Data that are not polynomials may go as a root of the distance from a kink. Cells are then also cut at these
# shares of a cell from it.
_GRADED = np.outer([-1, 1], 4.0 ** -np.arange(7)).ravel()
_CLEARANCE = 0.1  # of a cell, which is more than a bump moves a kink
Data = Callable[[Array, Array], Array]  # of x, and of u there


def rough_axes(problem: Problem, operator: Operator) -> set[int]:
    """Return the axes along which the data are averaged.

    Only diffusion makes a node's value a mean. The monotone operator may add some along any axis.
    """
    if problem.stationary:  # its terminal value is only a guess
        return set()
    form = form_of(problem)
    axes = {switch.axis for switch in form.switches if switch.source is Source.TERMINAL}
    has_obstacles = problem.model.has_exercise_times if operator.is_monotone else problem.obstacles
    is_anywhere = -1 in axes or has_obstacles or _is_tabulated(problem)
    mapped = {i for states in problem.structure.mapped_states for i in states}
    diffused = {*form.noisy, *(set(range(problem.d)) - mapped if operator.is_monotone else ())}
    return {i for i in diffused if is_anywhere or i in axes}


def _is_tabulated(problem: Problem) -> bool:
    return any(use.source is Source.TERMINAL and use.states for use in problem.structure.table_uses)


def _has_all_kinks_on_nodes(mesh: Mesh) -> bool:
    axes = [switch.axis for switch in mesh.form.switches if switch.source is Source.TERMINAL]
    is_followed = all(i >= 0 and mesh.axes[i].layout.follows_kinks for i in axes)
    return is_followed and not (mesh.problem.model.has_exercise_times or _is_tabulated(mesh.problem))


class _Samples(NamedTuple):
    """Of an axis. A node off the live segment is its own sample."""

    points: Array
    by_cubics: sparse.csr_array  # from the nodes
    by_lines: sparse.csr_array
    to_nodes: sparse.csr_array


class Smoothing:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        rule = _under_hats
        if mesh.operator.is_monotone:
            rule = _on_both_sides if _has_all_kinks_on_nodes(mesh) else _over_cells
        axes = sorted(rough_axes(mesh.problem, mesh.operator))
        is_plain = mesh.problem.structure.plain_terminal
        self._across_kinks = {
            i: _across_kinks(mesh.axes[i], is_plain) for i in axes if mesh.axes[i].layout.is_smooth
        }
        self._samples = {
            i: rule(mesh.axes[i], SAMPLES[mesh.problem.d]) for i in axes if i not in self._across_kinks
        }

    def of(self, data: Data, mapped: Sequence[int] = ()) -> Array:
        """By (component, node). Along the `mapped` axes `data` gets u on the nodes, and reads it itself."""
        mesh, u = self._mesh, self._mesh.shaped(self._mesh.u)
        if self._across_kinks:
            return self._by_quintics(data, mapped)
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
        return mesh.with_ghosts(on_nodes.reshape(len(on_nodes), -1))

    def _by_quintics(self, data: Data, mapped: Sequence[int]) -> Array:
        """Along each rough axis, the data are read on the nodes and then on Gauss's points."""
        mesh, u = self._mesh, self._mesh.shaped(self._mesh.u)
        points = [axis.x for axis in mesh.axes]
        for i, rule in self._across_kinks.items():
            points[i] = np.append(rule.nodes, rule.points)
            if i not in mapped:
                u = np.concatenate([u, along(rule.by_quintics, u, 1 + i)], axis=1 + i)
        found = data(np.array(np.meshgrid(*points, indexing="ij")), u)
        for i, rule in self._across_kinks.items():
            on_nodes, between = np.split(found, [mesh.shape[i]], axis=1 + i)
            missed = np.nan_to_num(between - along(rule.by_quintics, on_nodes, 1 + i), posinf=0.0, neginf=0.0)
            found = on_nodes + along(rule.to_nodes, missed, 1 + i)
        return found.reshape(len(found), -1)


class _GaussPoints(NamedTuple):
    nodes: Array  # where their values are read
    points: Array
    by_quintics: sparse.csr_array  # from the nodes
    to_nodes: sparse.csc_array


def _across_kinks(axis: Axis, is_plain: bool) -> _GaussPoints:
    """Quintics miss nothing of piecewise polynomials except near a kink, so only those cells have points."""
    x, layout = axis.x[axis.live], axis.layout
    clusters = np.array(layout.places_of(Kind.KINK))
    kinks = clusters if layout.moved_kinks is None else np.array(layout.moved_kinks)
    # A node's weight has the integral dx / d(the node's number), which is needed to sixth order.
    lengths = np.gradient(x)
    lengths[3:-3] = (45 * (x[4:-2] - x[2:-4]) - 9 * (x[5:-1] - x[1:-5]) + (x[6:] - x[:-6])) / 60
    if not is_plain:
        kinks = np.append(kinks, kinks[:, None] + np.outer(np.interp(kinks, x, lengths), _GRADED))
    cuts = np.union1d(x, kinks.clip(x[0], x[-1]))
    left, halves = cuts[:-1], np.diff(cuts) / 2
    if is_plain and layout.follows_kinks:
        numbers = np.arange(len(x))
        away = np.subtract.outer(np.interp(left + halves, x, numbers), np.interp(clusters, x, numbers))
        is_near = (np.abs(away) < axis.width / 2 + 1).any(axis=1)
        left, halves = left[is_near], halves[is_near]
    points = (left[:, None] + np.outer(halves, 1 + _GAUSS[0])).ravel()
    nodes, weights = axis.weights(points, alive=True)
    masses = weights * np.outer(halves, _GAUSS[1]).ravel() / lengths[nodes - axis.live.start]
    by_quintics = sparse_rows(nodes.T, weights.T, len(axis.x))
    transposed = (masses.T.ravel(), by_quintics.indices, by_quintics.indptr)
    to_nodes = sparse.csc_array(transposed, shape=by_quintics.shape[::-1])
    return _GaussPoints(_clear_of(clusters, axis, lengths), points, by_quintics, to_nodes)


def _clear_of(kinks: Array, axis: Axis, lengths: Array) -> Array:
    """Return the nodes, but a point a little above a kink in place of any inner node that is nearly on it.

    The integral makes up for what that changes. A bump could otherwise take a jump of the data past the node,
    and Y0 would not be continuous in the parameter.
    """
    nodes = axis.x.copy()
    inner, room = nodes[axis.live][1:-1], _CLEARANCE * lengths[1:-1]
    for kink in kinks.tolist():
        inner[:] = np.where(np.abs(inner - kink) < room, kink + room, inner)
    return nodes


def _about_nodes(axis: Axis, moves: Array, shares: Array) -> _Samples:
    """Both arrays are (inner node, sample). Any other node is its own sample."""
    x, inner = axis.x, np.arange(axis.live.start + 1, axis.live.stop - 1)
    others = np.setdiff1d(np.arange(len(x)), inner)
    owners = np.append(np.repeat(inner, moves.shape[1]), others)[:, None]
    points = x[owners[:, 0]] + np.append(moves, np.zeros(len(others)))
    nodes, weights = axis.weights(points, alive=True)
    nodes[:, moves.size :], weights[:, moves.size :] = others, np.eye(axis.width, 1)
    return _Samples(
        points,
        sparse_rows(nodes.T, weights.T, len(x)),
        sparse_rows(owners, np.ones(owners.shape), len(x)),
        sparse_rows(owners, np.append(shares, np.ones(len(others)))[:, None], len(x)).T,
    )


def _over_cells(axis: Axis, each: int) -> _Samples:
    """The samples are symmetric about each node, so that a linear function is kept exactly."""
    cells = np.diff(axis.x[axis.live])
    moves = np.outer(np.minimum(cells[:-1], cells[1:]), (np.arange(each) + 0.5) / each - 0.5)
    return _about_nodes(axis, moves, np.full(moves.shape, 1 / each))


def _on_both_sides(axis: Axis, each: int) -> _Samples:
    """Each side counts with the length of its cell."""
    x = axis.x[axis.live]
    cells = np.column_stack([np.diff(x)[:-1], np.diff(x)[1:]])
    widths = cells.sum(axis=1, keepdims=True)
    return _about_nodes(axis, _BESIDE * (np.abs(x[1:-1, None]) + widths) * [-1, 1], cells / widths)


def _under_hats(axis: Axis, each: int) -> _Samples:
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
    cubics[:, len(cells) :], weights[:, len(cells) :] = others, np.eye(axis.width, 1)
    return _Samples(
        points,
        sparse_rows(cubics.T, weights.T, len(x)),
        sparse_rows(nodes, hats, len(x)),
        sparse_rows(nodes, masses, len(x)).T,
    )
