"""The jumps' means, as a time step takes them.

A *mean* is E[u(landing) - u(x)] over a jump's mark, or the expectation of one of its integrands. F takes them
as inputs (interface/form.py). They couple distant nodes, so a step does not solve for them: BDF2 extrapolates
them from the last two steps and BDF4 from the last four, which keeps their orders. Euler's steps take the
last ones. If each mean is a fixed matrix times u, time/with_means.py does all this within the compiled loop.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.records import MeanMatrix, MeanRecord
from symbsde.grid.assembled.space.jump_terms import JumpTerm, has_fixed_matrix
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.jit.intrinsics import VECTOR
from symbsde.jit.records import array_of
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.problem import Problem

_BUMP = 1e-6  # of u's range: the step of a difference quotient of the integrands by the change of u
_CHAIN_SHARE = 0.5  # a node begins a chain if more than this share of its jumps land on fast nodes
# Products of a dense matrix in one step. For more, BLAS gains more than the return to Python costs.
_MOST_PRODUCTS = 5e5


class Extrapolation(NamedTuple):
    """How a stepper extrapolates the means to the end of a step."""

    earlier: int  # the number of means before the last that it uses
    stable: float  # the greatest h * rate for which that is stable


class Means:
    """The means of all kinds of jump on one mesh, by (row, node). It is false if the model has no jumps.

    `last` holds those of the latest u. Jumps *outrun* a step of length h on a node where h * rate is above
    the formula's limit, and `outran` says whether that has happened anywhere.
    """

    def __init__(self, mesh: Mesh, terms: list[JumpTerm], extrapolation: Extrapolation) -> None:
        self._mesh, self._terms, jumps = mesh, terms, mesh.problem.feature(Jumps)
        self._kinds = jumps.kinds if jumps else []
        self.extrapolation = extrapolation
        self._history = np.zeros((1 + extrapolation.earlier, *mesh.terms.means.shape))
        self.last = self._history[0]
        self.has_integrals = any(kind.code.integrands.shape[0] for kind in self._kinds)
        self._rates_use_time = _rates_use_time(mesh.problem)
        self._rate, self._fastest, self.outran = np.zeros(mesh.u.shape[1]), 0.0, False

    def __bool__(self) -> bool:
        return bool(self._terms)

    @property
    def terms(self) -> list[JumpTerm]:
        return self._terms

    def component_of(self, row: int) -> int:
        """Return the component whose mean change this row is. An integrand's row has a greater number."""
        return [number for kind in self._kinds for number in range(kind.rows)][row]

    def _rates(self, t: float) -> Array:
        """Return the jumps' rates by (kind, node). They are 0 beyond a barrier."""
        found, alive = np.zeros((len(self._kinds), len(self._rate))), ~self._mesh.is_beyond
        found[:, alive] = [
            kind.rate(np.float64(t), self._mesh.terms.states[:, alive]) for kind in self._kinds
        ]
        return found

    def find(self, t: float, afresh: bool) -> None:
        """Set `last` from the mesh's u. Read the rates again if they vary in time, or if asked to."""
        if self._terms:
            found = [term.means(t, self._mesh.u) for term in self._terms]
            self._history[1:] = 0.0 if afresh else self._history[:-1]
            np.concatenate(found, out=self.last)
            if afresh or self._rates_use_time:
                self._rate = self._rates(t).sum(axis=0)
                self._fastest = float(np.nanmax(self._rate))

    def of(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        """Return the means for any u. The integrands are given changes that are greater by `nudge`."""
        return np.vstack([term.means(t, u, nudge) for term in self._terms])

    def extrapolate(self, ahead: Array, h: float) -> None:
        """Give the mesh the means for an implicit step. `ahead` weighs each earlier one less the last.

        Where jumps outrun the step, the means are the last ones, and u's own part of them is implicit. That
        is stable, but lets X make only one such jump in a step.
        """
        outruns = h * self._fastest > self.extrapolation.stable
        is_slow = h * self._rate <= self.extrapolation.stable if outruns else True
        if ahead.any():
            change = np.einsum("j,jrn->rn", ahead, self._history[1:] - self.last)
            self._mesh.terms.means[...] = self.last + is_slow * change
        else:
            self._mesh.terms.means[...] = self.last
        if outruns or self.outran:
            self._mesh.damping[...] = np.where(is_slow, 0.0, self._rate)
        self.outran |= outruns

    def keep(self) -> None:
        """Give the mesh the means for an explicit step, whose length must allow for the jumps' rate too."""
        self._mesh.terms.means[...], self._mesh.damping[...] = self.last, self._rate

    def record(self, stepper: int, ahead: Array | None, lengths: Array) -> MeanRecord | None:
        """Return what the compiled loop needs for these steps; or None, if Python must take the means.

        `stepper` is its kernel's address, and `ahead` has each step's weights. Explicit steps have none, and
        are treated as if the jumps outran them, which is what `keep` does.
        """
        if not self._terms or self._rates_use_time or not (matrices := self._matrices):
            return None
        terms = self._mesh.terms
        self.outran |= ahead is not None and lengths.max() * self._fastest > self.extrapolation.stable
        return MeanRecord(
            stepper=stepper,
            count=len(matrices),
            matrices=array_of(matrices),
            rows=len(self.last),
            given=terms.given[len(terms.given) - len(self.last) :],
            earlier=0 if ahead is None else ahead.shape[1],
            history=self._history,
            ahead=ahead,
            rate=self._rate,
            stable=0.0 if ahead is None else self.extrapolation.stable,
        )

    @functools.cached_property
    def _matrices(self) -> list[MeanMatrix]:
        """By kind; but empty unless every kind has one."""
        mesh, found = self._mesh, []
        for kind, term in zip(self._kinds, self._terms, strict=True):
            matrix = term.fixed_matrix()
            if matrix is None or (
                isinstance(matrix, np.ndarray) and mesh.u.size * len(matrix) > _MOST_PRODUCTS
            ):
                return []
            found.append(_matrix_record(mesh, kind.code.read, matrix))
        return found

    def chains(self, t: float, h: float) -> Array:
        """Return by node whether jumps outrun a step of length h there, and mostly land where they do again.

        A step lets X make only one such jump, so a level is wrong on these nodes. A lower edge is left out,
        since X may stay on it for good.
        """
        mesh, rates, problem = self._mesh, self._rates(t), self._mesh.problem
        is_fast = (h * rates.sum(axis=0) > self.extrapolation.stable) & (problem.low < mesh.x.T).all(axis=1)
        marked = np.broadcast_to(is_fast, mesh.u.shape).astype(float)
        # On a fast node, the mean change of this indicator is minus the chance of landing on a slow one.
        change = sum(rate * term.means(t, marked)[0] for rate, term in zip(rates, self._terms, strict=True))
        return np.asarray(is_fast & (change > -rates.sum(axis=0) * (1 - _CHAIN_SHARE)))

    def rate_through_the_driver(self, t: float, nodes: Array) -> float:
        """Return T times the greatest rate at which the driver's integrals make u relax on these nodes.

        For an integral G of the change U, that is rate * dF/dG * E[d integrand / dU], which may be huge just
        before T. Afterwards the mesh's terms are those of its u.
        """
        if not self._terms:
            return 0.0
        mesh = self._mesh
        nudge = _BUMP * (np.ptp(mesh.u[:, nodes]) + mesh.least_size.max())

        def rates(means: Array) -> Array:
            mesh.terms.means[...] = means
            mesh.linearise(t)
            return mesh.terms.rate[:, nodes]

        nudged = self.of(t, mesh.u, nudge) if self.has_integrals else self.last
        change = np.nan_to_num(np.abs(rates(nudged) - rates(self.last)), posinf=0.0)
        return float(mesh.problem.T * change.max() / nudge)


def _rates_use_time(problem: Problem) -> bool:
    """A formula without t does not take the shape of the times that it is given."""
    if not (problem.structure.uses_time and (jumps := problem.feature(Jumps))):
        return False
    entries = (kind.code.rate.entries(np.full(2, problem.T), problem.x0) for kind in jumps.kinds)
    return any(np.ndim(rate) for own in entries for rate in own.values())


def needs_python(plan: AssembledPlan, resolution: int) -> bool:
    """Return whether Python is likely to take a level's means in each step, for the budget."""
    is_fixed = all(has_fixed_matrix(plan, landing, resolution) for landing in plan.landings)
    return bool(plan.landings) and (plan.problem.stationary or not is_fixed or _rates_use_time(plan.problem))


def _matrix_record(mesh: Mesh, read: tuple[int, ...], matrix: Array | sparse.csr_array) -> MeanMatrix:
    size, others = matrix.shape[0], [i for i in range(mesh.problem.d) if i not in read]
    numbers = np.arange(mesh.count).reshape(mesh.shape).transpose([*read, *others]).reshape(size, -1)
    side = -(-size // VECTOR) * VECTOR
    record = MeanMatrix(
        size=size,
        row_nodes=numbers[:, 0].copy(),
        lines=numbers.shape[1],
        line_nodes=numbers[0].copy(),
        v=np.zeros(side),
        product=np.zeros(side),
    )
    if isinstance(matrix, np.ndarray):
        entries = np.zeros((side, side))
        entries[:size, :size] = matrix.T
        return record.replace(entries=entries, side=side, starts=np.zeros(size + 1, np.int64))
    starts, columns = (own.astype(np.int64) for own in (matrix.indptr, matrix.indices))
    return record.replace(entries=matrix.data, starts=starts, columns=columns)
