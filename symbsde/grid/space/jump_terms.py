"""The means of what one kind of jump does to u, on a level's nodes.

A shift is a convolution, on even nodes of its own. Any other jump is read from a rule in its mark, which is
folded into one matrix unless an integrand needs each landing. Axes that the jump neither moves nor reads
share all that.
"""

import math
from typing import Any, Protocol

import numpy as np
from scipy import fft, sparse

from symbsde.grid.plan.landings import Landings
from symbsde.grid.plan.plan import Plan
from symbsde.grid.space.axis import WIDTH
from symbsde.grid.space.interpolation import along, matrix_of
from symbsde.grid.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import JumpKind

_MOST_EVEN = 80  # times the graded nodes: a shift that would need more even ones takes a rule instead
_DENSE_UP_TO, _DENSE_FOR_MANY_LINES = 250, 900  # nodes of a line, beyond which the transform is faster
_ROUNDING, _ROUNDING_SHARE = 2e-16, 1e-3  # of the transform, times the largest |u|; and of the tolerance
_SAMPLES = 4  # in an even cell
_AT_ONCE = 1 << 18  # landings
_MOST_DENSE = 4000
# Work: to weigh a landing, for each node that it is read from; to read it; an entry of a dense product; a
# transform.
_WEIGHING, _READING, _AN_ENTRY, _TRANSFORMING = 4e-8, 5e-9, 4e-10, 2e-9


class JumpTerm(Protocol):
    def means(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        """By (row, node): see interface/form.py. The integrands get changes that are greater by `nudge`."""


def _even_cells(plan: Plan, landing: Landings) -> float:
    """In a unit of the layout; infinite if the jump is no convolution."""
    code = landing.kind.code
    if not code.is_shift or code.integrands.shape[0] or any(landing.reaches_edge):
        return math.inf
    (i,) = code.moved
    layout = plan.layouts[i]
    span = np.ptp(layout.coordinate.offset(layout.ends)) + np.ptp(landing.moves[i, 0])
    return float(span / plan.scales[i] / 2)


def convolves(plan: Plan, landing: Landings) -> bool:
    units = plan.layouts[landing.kind.code.moved[0]].size(2)
    return _even_cells(plan, landing) <= _MOST_EVEN * units


def cost(plan: Plan, landing: Landings, resolution: int, steps: float) -> tuple[float, float]:
    """Work and bytes."""
    code, sizes = landing.kind.code, [layout.size(resolution) for layout in plan.layouts]
    read = math.prod(sizes[i] for i in code.read)
    columns = plan.problem.model.n * math.prod(sizes) / read
    if convolves(plan, landing):
        even = _even_cells(plan, landing) * resolution
        return steps * columns * min(
            _AN_ENTRY * read**2, _TRANSFORMING * even * math.log2(even + 2)
        ), 100.0 * even * columns
    entries = read * landing.count(plan.scales, resolution) * WIDTH ** len(code.moved)
    weighing = _WEIGHING * entries * (steps if code.map_uses_time else 1)
    if code.integrands.shape[0]:
        return weighing + steps * _READING * entries * columns, 16.0 * entries * (2 + columns)
    kept = min(entries, read**2)
    return weighing + steps * _AN_ENTRY * kept * max(columns / 4, 2), 32.0 * kept


def jump_term(plan: Plan, mesh: Mesh, landing: Landings, kind: JumpKind) -> JumpTerm:
    """`kind` is the landing's own, or that of a problem whose parameters differ a little."""
    return (_Convolution if convolves(plan, landing) else _Quadrature)(plan, mesh, landing, kind)


class _Convolution:
    """The density is integrated against the cubics through even nodes, which keeps the first three moments.

    u goes to those nodes, and its mean after a jump comes back. A barrier lies on one of them.
    """

    def __init__(self, plan: Plan, mesh: Mesh, landing: Landings, kind: JumpKind) -> None:
        (self._i,), self._mesh, self._options = kind.code.moved, mesh, plan.options
        axis, c = mesh.axes[self._i], plan.coordinates[self._i]
        barriers = c.offset(axis.layout.barriers).tolist()
        length = 2 * plan.scales[self._i]
        if len(barriers) == 2:
            usual = np.ptp(c.offset(plan.layouts[self._i].barriers))
            length = np.ptp(barriers) / math.ceil(usual / length)
        cell, origin = length / mesh.resolution, [*barriers, 0.0][0]

        def moves(marks: Array) -> Array:
            return (
                c.offset(
                    kind.landing(np.float64(0.0), np.array([one.start for one in plan.coordinates]), marks)[
                        self._i
                    ]
                ).clip(-c.farthest, c.farthest)
                / cell
            )

        fine, _ = landing.pieces(_cut_finer(landing.rule.marks, moves(landing.rule.marks)), kind)
        nodes, weights = cubics(moves(fine.marks))
        self._kernel = np.bincount((nodes - nodes.min()).ravel(), (weights * fine.weights).ravel())
        self._mass = fine.weights.sum()
        self._nodes, self._weights = cubics((c.offset(axis.x[axis.live]) - origin) / cell)
        even = origin + cell * np.arange(self._nodes.min() + nodes.min(), self._nodes.max() + nodes.max() + 1)
        self._nodes -= self._nodes.min()
        self._to_even = _projection(len(even)) @ matrix_of(
            axis, c.state(even[0] + cell * _samples(len(even)))
        )
        self._length = fft.next_fast_len(len(even), real=True)
        self._transform = np.conj(fft.rfft(self._kernel, self._length))[:, None]
        self._dense: Array | None = None
        self._is_small = len(axis.x) <= (_DENSE_FOR_MANY_LINES if mesh.problem.d > 1 else _DENSE_UP_TO)

    def _matrix(self) -> Array:
        """The same map, without the transform's rounding."""
        count, rows = self._to_even.shape[0], []
        shifted = np.lib.stride_tricks.sliding_window_view(np.pad(self._kernel, count), count)
        for part in np.array_split(
            np.arange(self._nodes.shape[1]), 1 + self._nodes.shape[1] * count // _AT_ONCE
        ):
            rows.append(
                np.einsum("kp,kpe->pe", self._weights[:, part], shifted[count - self._nodes[:, part]])
                @ self._to_even
            )
        return np.vstack(rows)

    def means(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        mesh, i = self._mesh, self._i
        live = (slice(None),) * (1 + i) + (mesh.axes[i].live,)
        u, found = mesh.shaped(u), mesh.shaped(np.zeros(u.shape))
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
                found[live] = after.reshape(-1, *columns.shape[1:]).swapaxes(0, 1 + i)
        if self._dense is not None:
            found[live] = along(self._dense, u, 1 + i)
        found[live] -= self._mass * u[live]
        return found.reshape(len(u), -1)


def _samples(count: int) -> Array:
    """The middles of the parts of the cells about so many even nodes."""
    return (np.arange(-2 * _SAMPLES, (count + 1) * _SAMPLES) + 0.5) / _SAMPLES


def _projection(count: int) -> sparse.csr_array:
    """From those: each node gets u's integral against its cubic. Its value alone would misplace a front."""
    _, weights = cubics((np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    row = weights[::-1].ravel() / _SAMPLES
    columns = np.add.outer(_SAMPLES * np.arange(count), np.arange(len(row)))
    starts = np.arange(0, columns.size + 1, len(row))
    return sparse.csr_array(
        (np.tile(row, count), columns.ravel(), starts), shape=(count, (count + 3) * _SAMPLES)
    )


def _cut_finer(marks: Array, moves: Array) -> Array:
    """Marks between which a jump's length changes by about an even cell."""
    travelled = np.append(0.0, np.cumsum(np.abs(np.diff(moves))))
    return np.asarray(np.interp(np.arange(0.0, travelled[-1]), travelled, marks))


def cubics(places: Array) -> tuple[Array, Array]:
    """Among the whole numbers: the four around each place, and Lagrange's weights on them."""
    below = np.floor(places)
    p = places - below
    weights = np.array(
        [p * (p - 1) * (2 - p) / 6, (p * p - 1) * (p - 2) / 2, p * (p + 1) * (2 - p) / 2, p * (p * p - 1) / 6]
    )
    return np.add.outer(np.arange(-1, 3), below.astype(int)), weights


class _Quadrature:
    def __init__(self, plan: Plan, mesh: Mesh, landing: Landings, kind: JumpKind) -> None:
        self._mesh, self._kind, self._read = mesh, kind, kind.code.read
        self._rule = landing.coarse_rule(plan.scales, mesh.resolution, kind)
        self._order = [
            *(1 + i for i in self._read),
            0,
            *(1 + i for i in range(mesh.problem.d) if i not in self._read),
        ]
        self._sizes = [mesh.shape[i] for i in self._read]
        self._matrix: sparse.csr_array | Array | None = None

    def _landings(self, t: float, rows: Array) -> tuple[Array, Array]:
        """The nodes that each is read from, and their weights, as (row, mark, node)."""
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
        count, marks, parts = math.prod(self._sizes), len(self._rule.marks), list[Any]()
        keeps_landings = self._kind.code.integrands.shape[0]
        is_dense = not keeps_landings and count <= min(
            _MOST_DENSE, 8 * marks * WIDTH ** len(self._kind.code.moved)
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
            parts = [
                *own,
                *kind.integrands(
                    np.float64(t),
                    np.moveaxis(x, 2, 0),
                    marks[:, None],
                    [part + nudge for part in own] if nudge else own,
                ),
            ]
            found = np.stack(
                [np.einsum("m,rmc->rc", weights, np.broadcast_to(part, own[0].shape)) for part in parts],
                axis=1,
            )
        found = found.reshape(*self._sizes, -1, *ordered.shape[len(self._sizes) + 1 :])
        return found.transpose(np.argsort(self._order)).reshape(kind.rows, -1)
