"""The equations of a mesh, linearised about its u, as one sparse system for all nodes and components.

Differences and couplings are factorised by SuperLU. Jumps would fill the matrix, so with them GMRES iterates
on that factorisation. A jump's mean smooths, and so the iterations do not grow with the number of nodes.

In three states the factors would be too large. BiCGSTAB then iterates on the whole matrix, with each row
divided by its diagonal, and needs a few iterations for each node along an axis.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres, splu

from symbsde.grid.assembled.data import as_declared, by_component
from symbsde.grid.assembled.records import BANDS, CENTRE
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.features.obstacles import Obstacles

MOST_FACTORISED = 2  # states
_BUMP = 1e-7  # of u, for a derivative by differences
_ITERATIONS_FOR_A_NODE = 30  # the most of BiCGSTAB's, for each along the longest axis
_TOLERANCE = 1e-7  # of either iteration, relative; Newton's method corrects what it leaves
_GMRES_RESTART, _GMRES_CYCLES = 80, 3

# Of the Jacobian: (the row's component, the column's, the column's node less the row's, the value by row).
Entry = tuple[int, int, Array | int, Array]


class SparseSystem:
    """(own - Jacobian) v = right on the `solved` nodes, and v = right on the others.

    The mesh's terms and bands must be those of its u. A node that rests on an obstacle which depends on other
    components moves with them. The *comparison* system has each coupling's absolute value in its place, and
    its solutions bound this one's.
    """

    def __init__(
        self, mesh: Mesh, means: Means, budget: Budget, own: float, solved: Array, comparison: bool = False
    ) -> None:
        self._budget, self.products = budget, 0  # those that its iterations have taken
        n, count, nodes = len(mesh.u), mesh.count, np.arange(mesh.count)
        originals = mesh.with_ghosts(nodes)  # a ghost has no equation, and its original takes its column
        solved = solved & (originals == nodes)
        self._mesh, self._means, self._solved = mesh, means, solved
        self._by_means = [
            (k, row, np.where(solved[k] & np.isfinite(slope), slope, 0.0))
            for (k, row), slope in zip(mesh.form.by_means, mesh.terms.by_means, strict=True)
        ]
        self._jump_rates = np.zeros(mesh.u.shape)
        for k, row, slope in self._by_means:
            self._jump_rates[k] += slope * (means.component_of(row) == k)
        diagonal = np.where(solved, own + self._jump_rates - mesh.bands[:, :, CENTRE].sum(axis=1), 1.0)
        # Each row is divided by its diagonal, so that the pivots stay there.
        self._weights = 1 / (np.abs(diagonal) + 1e-300)
        rows, columns, values = [np.arange(n * count)], [np.arange(n * count)], [np.sign(diagonal).ravel()]
        masked = (
            (k, j, move, np.where(solved[k] & np.isfinite(value), value, 0.0))
            for k, j, move, value in self._entries(comparison)
        )
        for k, j, move, value in itertools.chain(masked, self._of_obstacles()):
            used = np.flatnonzero(value)
            rows.append(k * count + used)
            columns.append(j * count + originals[(nodes + move)[used]])
            values.append(-(self._weights[k] * value)[used])
        matrix = sparse.csc_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=[n * count] * 2
        )
        self._matrix, self._factors = matrix.tocsr() if mesh.problem.d > MOST_FACTORISED else None, None
        if self._matrix is None:
            with contextlib.suppress(RuntimeError):  # it is singular
                self._factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)

    def _entries(self, comparison: bool) -> Iterator[Entry]:
        mesh = self._mesh
        for k in range(len(mesh.u)):
            for i, stride in enumerate(mesh.strides):
                for band in (CENTRE - 1, CENTRE + 1):  # the monotone operator has no others
                    yield k, k, (band - CENTRE) * stride, mesh.bands[k, i, band]
            yield from self._of_mixed_terms(k)
        for (k, other, entry), slope in zip(mesh.form.couplings, mesh.terms.couplings, strict=True):
            if not entry:
                yield k, other, 0, np.abs(slope) if comparison else slope
            for band in range(BANDS) if entry and not comparison else ():
                weights = mesh.by_node([own.first[band] for own in mesh.stencils])[entry - 1]
                yield k, other, (band - CENTRE) * mesh.strides[entry - 1], slope * weights

    def _of_mixed_terms(self, k: int) -> Iterator[Entry]:
        """They are as in space/monotone.py: two opposite cells, each with four corners."""
        mesh = self._mesh
        for (i, j), mixed in zip(
            itertools.combinations(range(mesh.problem.d), 2), mesh.terms.mixed[k], strict=True
        ):
            below, above = (mesh.by_node([own.cells[side] for own in mesh.stencils]) for side in (0, 1))
            is_inner = mesh.by_node([own.inner[0] for own in mesh.stencils])[[i, j]].all(axis=0)
            a, b = mesh.strides[i], np.where(mixed < 0, -1, 1) * mesh.strides[j]
            for side, own, other in (
                (1, above[i], np.where(mixed < 0, below[j], above[j])),
                (-1, below[i], np.where(mixed < 0, above[j], below[j])),
            ):
                weight = np.where(is_inner, np.abs(mixed) / (2 * own * other), 0.0)
                for move, sign in ((side * (a + b), 1), (side * a, -1), (side * b, -1), (0, 1)):
                    yield k, k, move, sign * weight

    def _of_obstacles(self) -> Iterator[Entry]:
        mesh = self._mesh
        if not (mesh.form.chained and mesh.sides.any()):
            return
        levels, bumps = resting_levels(mesh, mesh.u), _BUMP * (np.abs(mesh.u) + mesh.least_size[:, None])
        for j, unit in enumerate(np.eye(len(mesh.u))):
            slopes = (resting_levels(mesh, mesh.u + unit[:, None] * bumps) - levels) / bumps[j]
            for k, slope in enumerate(np.where(mesh.sides != 0, slopes, 0.0)):
                yield k, j, 0, slope

    def solve(self, right: Array) -> Array:
        """`right` is (component, node), and so is the solution. That is NaN if there is none."""
        return self._mesh.with_ghosts(self._solve(right))

    def _solve(self, right: Array) -> Array:
        if self._matrix is None and self._factors is None:
            return right + np.nan
        first = self._preconditioned(right)
        if not first.any() or (self._matrix is None and not self._means):
            return first
        # The iteration works on v relative to u, which may be far larger at one end of the domain.
        mesh = self._mesh
        usual = np.abs(mesh.u[:, mesh.likely]).mean(axis=1) + mesh.least_size
        sizes = np.abs(mesh.u) + usual[:, None]

        def product(relative: Array) -> Array:
            self._budget.tick(0.0)
            self.products += 1
            v = relative.reshape(right.shape) * sizes
            total = v if self._matrix is None else (self._matrix @ v.ravel()).reshape(v.shape)
            if self._means:
                total = total - self._preconditioned(self._after_jumps(v, sizes))
            return np.asarray((total / sizes).ravel())

        operator, wanted = LinearOperator([right.size] * 2, product, dtype=float), (first / sizes).ravel()
        unit = np.abs(wanted).max()  # since BiCGSTAB takes small products for a breakdown
        if self._matrix is None:
            found, status = gmres(
                operator, wanted / unit, rtol=_TOLERANCE, restart=_GMRES_RESTART, maxiter=_GMRES_CYCLES
            )
        else:
            most = _ITERATIONS_FOR_A_NODE * max(mesh.shape)
            found, status = bicgstab(operator, wanted / unit, wanted / unit, rtol=_TOLERANCE, maxiter=most)
        return np.asarray(unit * found.reshape(right.shape) * sizes + (np.nan if status else 0.0))

    def _preconditioned(self, values: Array) -> Array:
        """Divide each row by its diagonal, and solve with the factors if there are any."""
        scaled: Array = self._weights * values
        return scaled if self._factors is None else self._factors.solve(scaled.ravel()).reshape(values.shape)

    def _after_jumps(self, v: Array, sizes: Array) -> Array:
        """Return the jumps' part of the Jacobian times v, but for their rate, which the matrix has."""
        mesh, means = self._mesh, self._means
        if means.has_integrals:
            bump = _BUMP / (np.abs(v / sizes).max() + 1e-300)
            change = (means.of(0.0, mesh.u + bump * v) - mesh.terms.means) / bump
        else:
            change = means.of(0.0, v)
        total = self._jump_rates * v
        for k, row, slope in self._by_means:
            total[k] += slope * change[row]
        return total


def resting_levels(mesh: Mesh, u: Array) -> Array:
    """Return the obstacle on which each resting node lies, given this u; and u on the other nodes."""
    problem, obstacles = mesh.problem, mesh.problem.feature(Obstacles)
    assert obstacles
    found = u
    for side, level in obstacles.levels(np.float64(0.0), mesh.x, as_declared(problem, u)):
        found = np.where(mesh.sides == side, by_component(problem, level, mesh.x), found)
    return found
