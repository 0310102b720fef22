"""The means of what one kind of jump does to u, on a level's nodes: E[u(landing) - u(x)] over its mark.

A *shift* adds an amount that is free of t and x to one state, or to its logarithm. Its mean is a convolution,
which is taken on even nodes of its own. Any other jump is summed over a quadrature rule in its mark, with u
interpolated at each landing. That sum is folded into one matrix, unless an integrand needs each landing's own
change. The same matrix serves all components, and all nodes of the axes that the jump neither moves nor
reads.
"""

import functools
import math
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.layout import Layout, cell_at_a_cluster
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.axis import WIDTHS, Axis
from symbsde.grid.assembled.space.interpolation import along, matrix_of
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import JumpKind

_EVEN_CELL = 2.0  # times the cell at a kink
_WIDEST_EVEN_CELL = 4.0  # the same, under a smooth density. A faint narrow peak must still be resolved
_FINEST_EVEN_CELL = 0.7  # the same, under a narrow one. At 1 or 1/2 the two sets of nodes would alias
_MOST_EVEN = 80  # times the graded nodes: a shift that would need more even ones takes a rule instead
# Up to so many nodes on a line, a convolution is faster as a dense matrix than by the Fourier transform.
_DENSE_UP_TO = 400
_DENSE_FOR_MANY_LINES = 900  # in several states, where one matrix product serves many lines
_ROUNDING = 2e-16  # times the largest |u|: the transform's rounding, which it spreads over all nodes
_ROUNDING_SHARE = 1e-3  # of the tolerance: if that rounding is greater, the dense matrix is taken
_SAMPLES = 4  # of u in each even cell, from which it is projected on the even nodes
_GAUSS = np.polynomial.legendre.leggauss(4)  # in their place: exact for a quintic times a parabola
_AT_ONCE = 1 << 18  # landings or entries that are built at a time, to bound the temporary memory
_MOST_DENSE = 4000  # rows of a rule's matrix that may be stored densely, in 128 MB
_DENSE_FILL = 8  # it is dense if a row has at most this many columns for each of its weights

# Work, in seconds of an ordinary core.
_WEIGHING = 4e-8  # to find one interpolation weight of a landing
_READING = 5e-9  # to apply one, if the landings are kept apart
_AN_ENTRY = 4e-10  # for one entry of a matrix product
_TRANSFORMING = 2e-9  # times m log2(m), for the transforms of m even nodes


class JumpTerm(Protocol):
    def means(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        """Return the means by (row, node): each component's change, and then each integrand.

        The integrands are given changes that are greater by `nudge`, for a difference quotient.
        """

    def fixed_matrix(self) -> sparse.csr_array | Array | None:
        """Return the matrix from u to its mean change, over the axes that the jump reads.

        It is None if the means are taken in another way, or if it varies in time. Call `means` first.
        """


def _even_length(plan: AssembledPlan, landing: Landings) -> float:
    """Return a convolution's cell at resolution 1.

    Reading its result back errs erratically, as the sixth power of the cell over the width of the mean's
    steepest part. The jump's density bounds that width from below. Five points would feel that error.
    """
    (i,) = landing.kind.code.moved
    scale, marks = float(plan.scales[i]), landing.kind.marks
    if plan.order == 2:
        return _EVEN_CELL * scale
    is_smooth = marks and not len(marks.breaks) and not plan.layouts[i].barriers
    finest = _FINEST_EVEN_CELL * cell_at_a_cluster(plan.coordinates[i], scale)
    return min(max(landing.peak_width, finest), (_WIDEST_EVEN_CELL if is_smooth else _EVEN_CELL) * scale)


def _even_cells(plan: AssembledPlan, landing: Landings) -> float:
    """Return how many even cells a convolution needs at resolution 1; or infinity, if there is none."""
    code = landing.kind.code
    if not code.is_shift or code.integrands.shape[0] or any(landing.reaches_edge):
        return math.inf
    (i,) = code.moved
    layout = plan.layouts[i]
    span = np.ptp(layout.coordinate.offset(layout.ends)) + np.ptp(landing.moves[i, 0])
    return float(span / _even_length(plan, landing))


def convolves(plan: AssembledPlan, landing: Landings) -> bool:
    """Return whether this jump's mean is taken as a convolution, and not by a rule in its mark."""
    units = plan.layouts[landing.kind.code.moved[0]].size(2)
    return _even_cells(plan, landing) <= _MOST_EVEN * units


def has_fixed_matrix(plan: AssembledPlan, landing: Landings, resolution: int) -> bool:
    """Return whether this jump's mean is the same matrix times u in every step."""
    code = landing.kind.code
    if convolves(plan, landing):
        most = _DENSE_FOR_MANY_LINES if plan.problem.d > 1 else _DENSE_UP_TO
        return plan.layouts[code.moved[0]].size(resolution) <= most
    return not (code.map_uses_time or code.integrands.shape[0])


def cost(plan: AssembledPlan, landing: Landings, resolution: int, steps: float) -> tuple[float, float]:
    """Return the work and the bytes that this jump needs, on a level that takes its means `steps` times."""
    code, sizes = landing.kind.code, [layout.size(resolution) for layout in plan.layouts]
    read = math.prod(sizes[i] for i in code.read)
    columns = plan.problem.model.n * math.prod(sizes) / read
    if convolves(plan, landing):
        even = _even_cells(plan, landing) * resolution
        of_a_line = min(_AN_ENTRY * read**2, _TRANSFORMING * even * math.log2(even + 2))
        if plan.problem.d == 1 and has_fixed_matrix(plan, landing, resolution):
            of_a_line = _AN_ENTRY * read**2
        return steps * columns * of_a_line, 100.0 * even * columns
    entries = (
        read * landing.count(plan.scales, resolution, plan.order) * WIDTHS[plan.order] ** len(code.moved)
    )
    weighing = _WEIGHING * entries * (steps if code.map_uses_time else 1)
    if code.integrands.shape[0]:
        return weighing + steps * _READING * entries * columns, 16.0 * entries * (2 + columns)
    kept = min(entries, read**2)
    return weighing + steps * _AN_ENTRY * kept * max(columns / 4, 2), 32.0 * kept


def jump_term(plan: AssembledPlan, mesh: Mesh, landing: Landings, kind: JumpKind) -> JumpTerm:
    """Return what takes this jump's means. `kind` is the landing's own, or that of a bumped problem."""
    return (_Convolution if convolves(plan, landing) else _Quadrature)(plan, mesh, landing, kind)


def _corners(layout: Layout) -> list[float]:
    """Return the offsets of up to two places at which u, as a convolution reads it, is not smooth.

    Those are the barriers and the edges. Between two even nodes, one would leave an error that varies
    erratically from level to level.
    """
    offsets = layout.coordinate.offset([*layout.barriers, *layout.places_of(Kind.EDGE)])
    return list(offsets[np.isfinite(offsets)][:2].tolist())


class _Convolution:
    """The mean change under a shift, in three linear steps.

    u is projected on even nodes, convolved there with a kernel, and interpolated back by cubics. The kernel
    is the density integrated against each even node's cubic, which keeps the jump's first three moments. Each
    corner lies on an even node. For five points, quintics take the place of the cubics.
    """

    def __init__(self, plan: AssembledPlan, mesh: Mesh, landing: Landings, kind: JumpKind) -> None:
        (self._i,), self._mesh, self._options = kind.code.moved, mesh, plan.options
        axis, c = mesh.axes[self._i], plan.coordinates[self._i]
        corners = _corners(axis.layout)
        length = _even_length(plan, landing)
        # `length` is an even cell at resolution 1. A whole number of them must fit between two corners, and
        # a bumped problem keeps the plan's number.
        if len(corners) == 2:
            usual = np.ptp(_corners(plan.layouts[self._i]))
            length = np.ptp(corners) / math.ceil(usual / length)
        cell, origin = length / mesh.resolution, [*corners, 0.0][0]

        def moves(marks: Array) -> Array:
            """Return the length of the jump under each mark, in even cells."""
            start = np.array([one.start for one in plan.coordinates])
            after = kind.landing(np.float64(0.0), start, marks)[self._i]
            return c.offset(after).clip(-c.farthest, c.farthest) / cell

        fine, _ = landing.pieces(_cut_finer(landing.rule.marks, moves(landing.rule.marks)), kind)
        nodes, weights = cardinals(moves(fine.marks), axis.width)
        self._kernel = np.bincount((nodes - nodes.min()).ravel(), (weights * fine.weights).ravel())
        self._mass = fine.weights.sum()

        # The way back to the live nodes. The even nodes reach beyond those by the longest jumps.
        self._nodes, self._weights = cardinals((c.offset(axis.x[axis.live]) - origin) / cell, axis.width)
        even = origin + cell * np.arange(self._nodes.min() + nodes.min(), self._nodes.max() + nodes.max() + 1)
        self._nodes -= self._nodes.min()
        self._to_even = _projection(axis, even[0], cell, len(even))
        self._length = fft.next_fast_len(len(even), real=True)
        self._dense: Array | None = None
        self._is_small = has_fixed_matrix(plan, landing, mesh.resolution)

    @functools.cached_property
    def _transform(self) -> Array:
        return np.asarray(np.conj(fft.rfft(self._kernel, self._length))[:, None])

    def _matrix(self) -> Array:
        """Return the mean change as one dense matrix, which is free of the transform's rounding."""
        (count, size), (width, rows) = self._to_even.shape, self._nodes.shape
        live, found = self._mesh.axes[self._i].live, np.zeros((size, size))
        shifted = np.zeros((width, len(self._kernel) + width - 1))
        for k in range(width):
            shifted[k, k : k + len(self._kernel)] = self._kernel
        for first in range(0, rows, at_once := max(_AT_ONCE // count, 1)):
            # Each row is a live node's own kernel, which begins at the first even node that it is read from.
            part = np.arange(first, min(first + at_once, rows))
            on_even = np.zeros((len(part), count))
            windows = sliding_window_view(on_even, shifted.shape[1], axis=1, writeable=True)
            windows[part - first, self._nodes[0, part]] = self._weights[:, part].T @ shifted
            found[live.start + part] = (self._to_even.T @ on_even.T).T
        diagonal = np.arange(live.start, live.stop)
        found[diagonal, diagonal] -= self._mass
        return found

    def fixed_matrix(self) -> Array | None:
        return self._dense

    def means(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        mesh, i = self._mesh, self._i
        live = (slice(None),) * (1 + i) + (mesh.axes[i].live,)
        u = mesh.shaped(u)
        if self._dense is None:
            columns = u.swapaxes(0, 1 + i)
            even = None if self._is_small else self._to_even @ columns.reshape(len(columns), -1)
            allowed = _ROUNDING_SHARE * self._options.relative * mesh.least_size.min()
            if even is None or _ROUNDING * np.abs(even).max() > allowed:
                self._dense = self._matrix()
            else:
                after = fft.irfft(
                    fft.rfft(even, self._length, axis=0) * self._transform, self._length, axis=0
                )
                after = np.einsum("kp,kpc->pc", self._weights, after[self._nodes])
                found = np.zeros(u.shape)
                found[live] = after.reshape(-1, *columns.shape[1:]).swapaxes(0, 1 + i) - self._mass * u[live]
                return found.reshape(len(u), -1)
        return along(self._dense, u, 1 + i).reshape(len(u), -1)


def _projection(axis: Axis, first: float, cell: float, count: int) -> sparse.csr_array:
    """Return the matrix from the axis's nodes to so many even ones, which begin at the offset `first`.

    Each gets the integral of u against its cardinal polynomial. The value at the node alone would misplace a
    front that is thinner than an even cell. Three points take the midpoint rule. Five take Gauss's, on even
    cells that are cut at the axis's nodes, since u is a polynomial only between those.
    """
    c, half = axis.layout.coordinate, axis.width // 2
    cuts = np.arange(-half, count + half)
    if axis.layout.is_smooth:
        cuts = np.union1d(cuts, ((c.offset(axis.x) - first) / cell).clip(cuts[0], cuts[-1]))
        shares, lengths = (1 + _GAUSS[0]) / 2, _GAUSS[1] / 2
    else:
        shares, lengths = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, np.full(_SAMPLES, 1 / _SAMPLES)
    places = (cuts[:-1, None] + np.outer(np.diff(cuts), shares)).ravel()
    nodes, weights = cardinals(places, axis.width)
    weights *= np.outer(np.diff(cuts), lengths).ravel() * ((nodes >= 0) & (nodes < count))
    starts = np.arange(0, nodes.size + 1, axis.width)
    integrals = (weights.T.ravel(), nodes.clip(0, count - 1).T.ravel(), starts)
    samples = _continued_past_edges(axis, c.state(first + cell * places))
    return sparse.csc_array(integrals, shape=(count, len(places))).tocsr() @ samples


def _continued_past_edges(axis: Axis, points: Array) -> sparse.csr_array:
    """Return the matrix that reads u at these points, with u(edge - d) = 2 u(edge) - u(edge + d).

    No jump lands beyond an edge, but the cardinal polynomials reach there. A flat u would give them a kink.
    """
    low, high = [
        axis.x[node] if kind is Kind.EDGE else side * math.inf
        for (node, kind), side in zip(axis.ends, (-1, 1), strict=True)
    ]
    nearest = points.clip(low, high)
    if (nearest == points).all():
        return matrix_of(axis, points)
    return 2 * matrix_of(axis, nearest) - matrix_of(axis, 2 * nearest - points)


def _cut_finer(marks: Array, moves: Array) -> Array:
    """Return marks between which the jump's length changes by about one even cell."""
    travelled = np.append(0.0, np.cumsum(np.abs(np.diff(moves))))
    return np.asarray(np.interp(np.arange(0.0, travelled[-1]), travelled, marks))


def cardinals(places: Array, width: int) -> tuple[Array, Array]:
    """Return so many whole numbers around each place, and the weights of Lagrange's polynomial on them."""
    below, numbers = np.floor(places), np.arange(width) - (width // 2 - 1)
    powers = np.ones((width, len(places)))
    for power in range(1, width):
        powers[power] = powers[power - 1] * (places - below)
    return np.add.outer(numbers, below.astype(int)), _coefficients(width) @ powers


@functools.cache
def _coefficients(width: int) -> Array:
    """Return those of the cardinal polynomials, by (node, power of the distance into the middle cell)."""
    return np.linalg.inv(np.vander(np.arange(width) - (width // 2 - 1), increasing=True)).T


class _Quadrature:
    """The means as a weighted sum over the marks of a rule.

    u is arranged as a matrix. A *row* is a node of the axes that the jump reads, and a *column* is a
    component with a node of the other axes.
    """

    def __init__(self, plan: AssembledPlan, mesh: Mesh, landing: Landings, kind: JumpKind) -> None:
        self._mesh, self._kind, self._read = mesh, kind, kind.code.read
        self._rule = landing.coarse_rule(plan.scales, mesh.resolution, plan.order, kind)
        self._order = [
            *(1 + i for i in self._read),
            0,
            *(1 + i for i in range(mesh.problem.d) if i not in self._read),
        ]
        self._sizes = [mesh.shape[i] for i in self._read]
        self._matrix: sparse.csr_array | Array | None = None

    def _landings(self, t: float, rows: Array) -> tuple[Array, Array]:
        """Return the rows that each landing is read from, and their weights, as (row, mark, corner)."""
        mesh, index = self._mesh, dict(zip(self._read, np.unravel_index(rows, self._sizes), strict=True))
        x = [
            mesh.axes[i].x[index[i], None] if i in index else start for i, start in enumerate(mesh.problem.x0)
        ]
        after = self._kind.landing(np.float64(t), x, self._rule.marks)
        nodes, weights = np.zeros((len(rows), len(self._rule.marks), 1), int), np.ones((1, 1, 1))
        for i, size in zip(self._read, self._sizes, strict=True):
            if i not in self._kind.code.moved:
                nodes = nodes * size + index[i][:, None, None]
                continue
            # A node from which the map is not a number is beyond a barrier, or has a rate of 0.
            own, shares = (
                np.moveaxis(part, 0, -1)[..., None, :]
                for part in mesh.axes[i].weights(np.where(np.isnan(after[i]), x[i], after[i]))
            )
            nodes = (nodes[..., None] * size + own).reshape(*nodes.shape[:2], -1)
            weights = (weights[..., None] * shares).reshape(nodes.shape)
        return nodes, weights

    def _assembled(self, t: float) -> sparse.csr_array | Array:
        """Return the matrix from u to its mean after a jump; or, for integrands, to u at every landing."""
        count, marks, parts = math.prod(self._sizes), len(self._rule.marks), list[Any]()
        keeps_landings = self._kind.code.integrands.shape[0]
        is_dense = not keeps_landings and count <= min(
            _MOST_DENSE, _DENSE_FILL * marks * self._mesh.axes[0].width ** len(self._kind.code.moved)
        )
        for rows in np.array_split(np.arange(count), min(1 + count * marks // _AT_ONCE, count)):
            nodes, weights = self._landings(t, rows)
            weights = weights if keeps_landings else weights * self._rule.weights[:, None]
            if is_dense:
                entries = nodes + count * np.arange(len(rows))[:, None, None]
                parts.append(
                    np.bincount(entries.ravel(), weights.ravel(), len(rows) * count).reshape(-1, count)
                )
                continue
            starts = np.arange(0, nodes.size + 1, nodes.shape[2] * (1 if keeps_landings else marks))
            parts.append(
                sparse.csr_array((weights.ravel(), nodes.ravel(), starts), shape=(len(starts) - 1, count))
            )
            if not keeps_landings:
                parts[-1].sum_duplicates()
        return np.vstack(parts) if is_dense else sparse.vstack(parts, format="csr")

    def fixed_matrix(self) -> sparse.csr_array | Array | None:
        matrix, code, mass = self._matrix, self._kind.code, self._rule.weights.sum()
        if matrix is None or code.map_uses_time or code.integrands.shape[0]:
            return None
        identity = (
            np.eye if isinstance(matrix, np.ndarray) else functools.partial(sparse.eye_array, format="csr")
        )
        return matrix - mass * identity(matrix.shape[0])

    def means(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        mesh, kind, (marks, weights) = self._mesh, self._kind, self._rule
        if self._matrix is None or kind.code.map_uses_time:
            self._matrix = self._assembled(t)
        ordered = mesh.shaped(u).transpose(self._order)
        columns = ordered.reshape(math.prod(self._sizes), -1)
        if not kind.code.integrands.shape[0]:
            found = (self._matrix @ columns - weights.sum() * columns).reshape(len(columns), len(u), -1)
        else:  # by (row, mark, component, column)
            changes = (
                (self._matrix @ columns).reshape(len(columns), len(marks), -1) - columns[:, None]
            ).reshape(len(columns), len(marks), len(u), -1)
            x = mesh.shaped(mesh.x).transpose(self._order).reshape(len(columns), 1, mesh.problem.d, -1)
            own = list(np.moveaxis(changes, 2, 0))
            nudged = [part + nudge for part in own] if nudge else own
            parts = [*own, *kind.integrands(np.float64(t), np.moveaxis(x, 2, 0), marks[:, None], nudged)]
            found = np.stack(
                [np.einsum("m,rmc->rc", weights, np.broadcast_to(part, own[0].shape)) for part in parts],
                axis=1,
            )
        found = found.reshape(*self._sizes, -1, *ordered.shape[len(self._sizes) + 1 :])
        return found.transpose(np.argsort(self._order)).reshape(kind.rows, -1)
