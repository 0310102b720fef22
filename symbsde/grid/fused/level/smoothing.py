"""Put a terminal or an event's value on the mesh, without losing the order at its kinks.

One axis is smoothed line by line (see kernels/smoothing.py). Each other axis is sampled, unless a kink is
parallel to the lines: then it gets the same integrals, by a quadrature rule of its own.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.fused import lagrange
from symbsde.grid.fused.kernels.smoothing import SUPPORT, WIDTH
from symbsde.grid.fused.level.fields import Field
from symbsde.grid.fused.level.lines import TerminalOrEventData, lines_through
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.orientation import Orientation
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.solve.budget import Budget

_BATCH = 1 << 18  # nodes between two checks of the deadline
_BESIDE = 1e-8  # of a cell: a jump's two sides are read this far from it
_ONE_LINE = np.zeros((1, 1))


def project_onto_mesh(
    data: TerminalOrEventData,
    mesh: Mesh,
    orientation: Orientation,
    fields: Sequence[Field],
    values: Array,
    budget: Budget,
) -> None:
    """Overwrite the interior of `values`, which is (field, node...), with the smoothed data."""
    interiors, results = [values[k][mesh.interior] for k in range(len(fields))], []
    for field, own in zip(fields, interiors, strict=True):
        held = [interiors[0], own] if data.value.uses_y and not data.moves else []
        if data.moves:
            data.read_from(mesh, field, interiors[0], own)
        is_plain = data.is_terminal and not field.direction
        if is_plain and not data.value.switch_axes:
            results.append(_sampled(data, mesh, budget))
        elif is_plain and data.axes <= {orientation.inner}:  # all lines are alike
            line = data.through_centre(mesh, orientation.inner).values[0]
            results.append(line.reshape(-1, *[1] * (mesh.d - 1 - orientation.inner)))
        elif mesh.d == 1:
            results.append(data.on_lines(mesh, 0, _ONE_LINE, field, *held).values[0])
        else:
            results.append(_smoothed(data, mesh, orientation, field, held, budget))
    for interior, result in zip(interiors, results, strict=True):
        interior[...] = result


def _sampled(data: TerminalOrEventData, mesh: Mesh, budget: Budget) -> Array:
    """Return a smooth terminal value at the nodes. numpy evaluates it, so no kernel need be compiled."""
    first, *others = mesh.lattice([slice(HALO, size - HALO) for size in mesh.shape])
    result = np.empty([size - 2 * HALO for size in mesh.shape])
    rows = max(_BATCH * len(result) // result.size, 1)
    for row in range(0, len(result), rows):
        x = mesh.plan.map.states(np.float64(data.time), [first[row : row + rows], *others])
        result[row : row + rows] = data.problem.at_maturity(x)
        budget.tick(0.0)
    return result


class _AxisRule(NamedTuple):
    """The rule for one axis across the lines. None stands for an identity matrix."""

    points: Array  # positions, in nodes from the first that is not a ghost
    read: Array | None = None  # (point, node): interpolation
    integrate: Array | None = None  # (node, point)
    by_moving_jumps: Array | None = None  # (node, point): what the value adds to a sensitivity


def _smoothed(
    data: TerminalOrEventData,
    mesh: Mesh,
    orientation: Orientation,
    field: Field,
    held: list[Array],
    budget: Budget,
) -> Array:
    """Return one field's smoothed data in several states. `held` has u and that field, if the data use y."""
    inner, nodes = orientation.inner, mesh.shape[orientation.inner] - 2 * HALO
    rules = {i: _rule(data, mesh, i, orientation, field) for i in range(mesh.d) if i != inner}
    points = [mesh.at(i, HALO + rules[i].points) if i in rules else np.zeros(1) for i in range(mesh.d)]
    through, reads = lines_through(points, inner), [rule.read for rule in rules.values()]
    on_lines = [
        np.ascontiguousarray(_apply(np.moveaxis(u, inner, -1), reads)).reshape(-1, nodes) for u in held
    ]

    def along_lines(wanted: Field | None) -> Array:
        values, batch = np.empty((len(through), nodes)), max(_BATCH // nodes, 1)
        for start in range(0, len(through), batch):
            part = slice(start, start + batch)
            values[part] = data.on_lines(
                mesh, inner, through[part], wanted, *(u[part] for u in on_lines)
            ).values
            budget.tick(0.0)
        return values.reshape([*(len(rule.points) for rule in rules.values()), nodes])

    result = _apply(along_lines(field), [rule.integrate for rule in rules.values()])
    for moved in rules.values():
        if moved.by_moving_jumps is not None:
            matrices = [rule.by_moving_jumps if rule is moved else rule.integrate for rule in rules.values()]
            result += _apply(along_lines(None), matrices)
    return np.moveaxis(result, -1, inner)


def _apply(values: Array, matrices: list[Array | None]) -> Array:
    """Return the values with each axis multiplied by its matrix."""
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


@functools.cache
def _gauss(count: int) -> tuple[Array, Array]:
    """Return the points and weights of the Gauss-Legendre rule on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _parallel_roots(data: TerminalOrEventData, mesh: Mesh, axis: int, field: Field) -> tuple[Array, Array]:
    """Return the positions of the kinks that vary along `axis` alone, and their speeds under a parameter."""
    switches = [k for k, varies in enumerate(data.switch_axes) if varies == {axis}]
    if not switches:
        return np.empty(0), np.empty(0)
    unused = np.zeros(mesh.shape[axis])  # these switches do not depend on y
    roots = data.on_lines(mesh, axis, mesh.plan.start[None], field, unused, unused).roots
    roots = roots[np.isin(roots["switch"], switches)]
    return roots["position"], roots["speed"]


def _interpolation(points: Array, nodes: int) -> Array:
    """Return the matrix of local quintic interpolation, as (point, node)."""
    (first, weights), matrix = lagrange.stencil(points, WIDTH, nodes), np.zeros((len(points), nodes))
    np.put_along_axis(matrix, first[:, None] + np.arange(WIDTH), weights[0], axis=1)
    return matrix


def _rule(
    data: TerminalOrEventData, mesh: Mesh, axis: int, orientation: Orientation, field: Field
) -> _AxisRule:
    """Return the rule for one axis: integrals against the cardinal functions near kinks, and else samples."""
    nodes = np.arange(mesh.shape[axis] - 2 * HALO)
    roots, speeds = _parallel_roots(data, mesh, axis, field)
    smoothed: Array = np.logical_or(
        orientation.oversampled, (np.abs(nodes[:, None] - roots) < SUPPORT).any(axis=1)
    )
    smoothed[: WIDTH // 2] = smoothed[-(WIDTH // 2) :] = False
    if not smoothed.any():
        return _AxisRule(nodes)
    edges = np.union1d(nodes, roots)
    needed = np.convolve(smoothed, np.ones(WIDTH))[WIDTH // 2 :][np.floor(edges[:-1]).astype(int)] > 0
    needed &= np.diff(edges) > _BESIDE
    left, lengths = edges[:-1][needed], np.diff(edges)[needed]
    offsets, shares = _gauss(orientation.gauss_points(mesh.d))
    moving, speeds, sampled = roots[speeds != 0], speeds[speeds != 0], nodes[~smoothed]
    inside = (left[:, None] + lengths[:, None] * offsets).ravel()
    points = np.concatenate([inside, moving - _BESIDE, moving + _BESIDE, sampled])
    # Beside an end, interpolation is one-sided. Its weights do not integrate to 1, as the centred ones do.
    read = _interpolation(points, len(nodes))
    cardinals = _interpolation(points + WIDTH, len(nodes) + 2 * WIDTH)

    def against_cardinals(*masses: Array) -> Array:
        matrix: Array = (
            cardinals[:, WIDTH:-WIDTH] * np.concatenate([*masses, np.zeros(len(sampled))])[:, None] * smoothed
        ).T
        return matrix

    integrate = against_cardinals(np.outer(lengths, shares).ravel(), np.zeros(2 * len(moving)))
    integrate[sampled, len(points) - len(sampled) + np.arange(len(sampled))] = 1.0
    jumps = against_cardinals(np.zeros(len(inside)), speeds, -speeds) if len(moving) else None
    return _AxisRule(points, read, integrate, jumps)
