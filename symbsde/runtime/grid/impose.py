"""Put the terminal value, or an exercise decision, on a mesh without losing the order at its kinks.

One axis is projected line by line, with the integral split at every root. Each other axis is sampled,
unless a kink is parallel to the lines: then it gets a quadrature rule of its own.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.runtime.budget import Budget
from symbsde.runtime.grid import lagrange
from symbsde.runtime.grid.lines import along_lines, switch_axes
from symbsde.runtime.grid.mesh import HALO, Mesh
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.grid.tangents import Tangent
from symbsde.runtime.model import Array

_BATCH = 1 << 18  # nodes between looks at the clock
_BESIDE = 1e-8
_ONE_LINE = np.zeros((1, 1))


@dataclass(frozen=True)
class _Rule:
    """For one outer axis. None stands for an identity matrix."""

    points: Array  # indices
    read: Array | None = None  # (point, node): interpolation
    project: Array | None = None  # (node, point)
    by_moving_jumps: Array | None = None  # (node, point): what the value adds to its tangent


@dataclass(frozen=True)
class Layout:
    """The axis to project along, and whether the others need quadrature throughout."""

    inner: int = 0
    oversampled: bool = False

    def copies(self, d: int) -> int:
        """The most time slices' worth of memory that imposing takes."""
        return 3 * (_gauss_points(d) ** (d - 1) if self.oversampled else 1)


def _gauss_points(d: int) -> int:
    return 3 if d < 4 else 2


def choose_layout(plan: Plan, datum: str, tangents: bool) -> Layout:
    """Lines should cross every oblique kink squarely, which a coarse mesh shows by counting."""
    d, axes = plan.problem.d, switch_axes(plan, datum)
    oblique = [k for k, varies in enumerate(axes) if len(varies) > 1]
    if not oblique:
        return Layout(max((max(varies) for varies in axes if varies), default=d - 1))
    mesh = Mesh(plan, (plan.scale / (2 if d < 4 else 1)).tolist(), plan.start.tolist())
    crossings = []
    for axis in range(d):
        through = _lines_through([np.arange(HALO, size - HALO) for size in mesh.shape], axis)
        crossings.append(along_lines(mesh, "terminal", plan.problem.T, axis, through).crossings)
    totals = np.array([found.sum(axis=0) for found in crossings]) + 1e-9 * np.arange(1, d + 1)[:, None]
    if datum != "terminal":  # an exercise boundary lies roughly along the payoff's own kinks
        return Layout(int(totals.sum(axis=1).argmax()) if totals.size else d - 1)
    squareness = (totals / totals.sum(axis=0))[:, oblique].min(axis=1)
    # Where two kinks cross the order drops, unless one is parallel to the lines and has its own rule.
    inner = int((squareness * [0.12 if {axis} in axes else 1.0 for axis in range(d)]).argmax())
    if tangents and plan.problem.facts["terminal_jumps"] and any(inner not in axes[k] for k in oblique):
        raise OptionError(
            "sensitivities are not available: no one axis crosses all the terminal value's oblique jumps"
        )
    curved = crossings[inner][:, oblique].max() > 1
    return Layout(inner, bool(curved or len(oblique) > 1 or {inner} in axes or inner not in axes[oblique[0]]))


def impose(
    mesh: Mesh, datum: str, t: float, layout: Layout, fields: Array, tangents: list[Tangent], budget: Budget
) -> float:
    """Overwrite the interior of `fields`, which are u and then its tangents; return the largest |u|."""
    problem, inner = mesh.plan.problem, layout.inner
    interiors = [fields[k][mesh.interior] for k in range(len(fields))]
    smooth, results = not (problem.facts["switches"][datum] or problem.model.obstacles), []
    for k, tangent in enumerate([None, *tangents]):
        held = [interiors[0], interiors[k]] if datum == "exercise" else []
        if smooth and tangent is None:
            results.append(_sampled(mesh, budget))
        elif mesh.d == 1:
            results.append(along_lines(mesh, datum, t, 0, _ONE_LINE, tangent, held).values[0])
        else:
            results.append(_projected(mesh, datum, t, inner, layout.oversampled, tangent, held, budget))
    for interior, result in zip(interiors, results, strict=True):
        interior[...] = result
    sizes = np.abs(results[0], out=results[0])
    worst = sizes.argmax()
    if datum == "terminal" and not math.isfinite(sizes.item(worst)):
        index = np.unravel_index(worst, sizes.shape)
        x = mesh.plan.frame.states(t, [mesh.axis(i)[HALO + k] for i, k in enumerate(index)])
        raise ModelError(
            f"terminal is not a finite number near {problem.describe(x)}, which X may reach; "
            "check the parameters, and declare where each state lives with domain"
        )
    return float(sizes.item(worst))


def _sampled(mesh: Mesh, budget: Budget) -> Array:
    problem = mesh.plan.problem
    T, (first, *others) = np.float64(problem.T), np.ix_(*(mesh.axis(i)[HALO:-HALO] for i in range(mesh.d)))
    result = np.empty([size - 2 * HALO for size in mesh.shape])
    rows = max(_BATCH * len(result) // result.size, 1)
    for row in range(0, len(result), rows):
        x = mesh.plan.frame.states(T, [first[row : row + rows], *others])
        result[row : row + rows] = problem.entries("terminal", T, x).get((), 0.0)
        budget.tick(0.0)
    return result


def _lines_through(points: list[Array], inner: int) -> Array:
    grids = np.meshgrid(
        *(np.zeros(1) if i == inner else along for i, along in enumerate(points)), indexing="ij"
    )
    return np.stack(grids, axis=-1, dtype=float).reshape(-1, len(points))


def _projected(
    mesh: Mesh, datum: str, t: float, inner: int, oversampled: bool,
    tangent: Tangent | None, held: list[Array], budget: Budget,
) -> Array:  # fmt: skip
    outer = [axis for axis in range(mesh.d) if axis != inner]
    rules = {axis: _rule(mesh, datum, t, axis, oversampled, tangent) for axis in outer}
    through = _lines_through([rules[i].points if i in rules else np.zeros(1) for i in range(mesh.d)], inner)
    count = mesh.shape[inner] - 2 * HALO
    on_lines = [
        np.ascontiguousarray(_apply(np.moveaxis(u, inner, -1), [rules[axis].read for axis in outer])).reshape(
            -1, count
        )
        for u in held
    ]

    def sweep(direction: Tangent | None) -> Array:
        values, batch = np.empty((len(through), count)), max(_BATCH // count, 1)
        for start in range(0, len(through), batch):
            part = slice(start, start + batch)
            given = [u[part] for u in on_lines]
            values[part] = along_lines(mesh, datum, t, inner, through[part], direction, given).values
            budget.tick(0.0)
        return values.reshape([*(len(rules[axis].points) for axis in outer), count])

    result = _apply(sweep(tangent), [rules[axis].project for axis in outer])
    for moved in outer:
        if rules[moved].by_moving_jumps is not None:
            matrices = [
                rules[axis].by_moving_jumps if axis == moved else rules[axis].project for axis in outer
            ]
            result += _apply(sweep(None), matrices)
    return np.moveaxis(result, -1, inner)


def _apply(values: Array, matrices: list[Array | None]) -> Array:
    for axis, matrix in enumerate(matrices):
        if matrix is not None:
            values = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    return values


@functools.cache
def _gauss(count: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _rule(mesh: Mesh, datum: str, t: float, axis: int, oversampled: bool, tangent: Tangent | None) -> _Rule:
    nodes = np.arange(HALO, mesh.shape[axis] - HALO)
    aligned = [k for k, varies in enumerate(switch_axes(mesh.plan, datum)) if varies == {axis}]
    roots = np.empty((0, 3))
    if aligned:
        roots = along_lines(mesh, datum, t, axis, mesh.index(mesh.plan.start)[None], tangent).roots
        roots = roots[np.isin(roots[:, 2], aligned)]
    projected: Array = np.logical_or(
        oversampled, (np.abs(nodes[:, None] - roots[:, 0]) < 2.999999).any(axis=1)
    )
    projected[:3] = projected[-3:] = False
    if not projected.any():
        return _Rule(nodes)
    edges = np.union1d(nodes, roots[:, 0])
    supports = np.convolve(projected, np.ones(6))[3:][np.floor(edges[:-1]).astype(int) - HALO] > 0
    supports &= np.diff(edges) > _BESIDE
    left, lengths = edges[:-1][supports], np.diff(edges)[supports]
    offsets, shares = _gauss(_gauss_points(mesh.d) if oversampled else 4)
    moving = roots[roots[:, 1] != 0]
    groups = [
        (left[:, None] + lengths[:, None] * offsets).ravel(),
        moving[:, 0] - _BESIDE,
        moving[:, 0] + _BESIDE,
    ]
    points = np.concatenate([*groups, nodes[~projected]])
    first, weights = lagrange.stencil(points - HALO, 6, 0, len(nodes))
    read = np.zeros((len(points), len(nodes)))
    np.put_along_axis(read, first[:, None] + np.arange(6), weights[0], axis=1)

    def spread(masses: list[Array]) -> Array:
        matrix: Array = (
            read * np.concatenate([*masses, np.zeros((~projected).sum())])[:, None] * projected
        ).T
        return matrix

    project = spread([np.outer(lengths, shares).ravel(), np.zeros(2 * len(moving))])
    project[~projected, len(points) - (~projected).sum() + np.arange((~projected).sum())] = 1.0
    jumps = spread([np.zeros(len(groups[0])), moving[:, 1], -moving[:, 1]]) if len(moving) else None
    return _Rule(points, read, project, jumps)
