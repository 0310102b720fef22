"""The jumps' means, as a time step takes them.

A *mean* is E[u(landing) - u(x)] over a jump's mark, or the expectation of one of its integrands. F takes them
as inputs (interface/form.py). They couple distant nodes, so a step does not solve for them: BDF2 extrapolates
them linearly from the last two steps, which keeps its second order, and Euler's steps take the last ones.
"""

import numpy as np

from symbsde.grid.assembled.plan.times import STABLE
from symbsde.grid.assembled.space.jump_terms import JumpTerm
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.features.jumps import Jumps

_BUMP = 1e-6  # of u's range: the step of a difference quotient of the integrands by the change of u
_CHAIN_SHARE = 0.5  # a node begins a chain if more than this share of its jumps land on fast nodes


class Means:
    """The means of all kinds of jump on one mesh, by (row, node). It is false if the model has no jumps.

    `last` holds those of the latest u. Jumps *outrun* a step of length h on a node where h * rate is above
    STABLE, and `outran` says whether that has happened anywhere.
    """

    def __init__(self, mesh: Mesh, terms: list[JumpTerm]) -> None:
        self._mesh, self._terms, jumps = mesh, terms, mesh.problem.feature(Jumps)
        self._kinds = jumps.kinds if jumps else []
        self.last = self._older = mesh.terms.means
        self.has_integrals = any(kind.code.integrands.shape[0] for kind in self._kinds)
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
            self._older, self.last = self.last, np.vstack(found) if len(found) > 1 else found[0]
            if afresh or self._mesh.problem.structure.uses_time:
                self._rate = self._rates(t).sum(axis=0)
                self._fastest = float(np.nanmax(self._rate))

    def of(self, t: float, u: Array, nudge: float = 0.0) -> Array:
        """Return the means for any u. The integrands are given changes that are greater by `nudge`."""
        return np.vstack([term.means(t, u, nudge) for term in self._terms])

    def extrapolate(self, ratio: float, h: float) -> None:
        """Give the mesh the means for an implicit step, which is `ratio` times as long as the last.

        Where jumps outrun the step, the means are the last ones, and u's own part of them is implicit. That
        is stable, but lets X make only one such jump in a step.
        """
        outruns = h * self._fastest > STABLE
        is_slow = h * self._rate <= STABLE if outruns else True
        if ratio:
            ahead = np.where(is_slow, ratio, 0.0)
            self._mesh.terms.means[...] = self.last + ahead * (self.last - self._older)
        else:
            self._mesh.terms.means[...] = self.last
        if outruns or self.outran:
            self._mesh.damping[...] = np.where(is_slow, 0.0, self._rate)
        self.outran |= outruns

    def keep(self) -> None:
        """Give the mesh the means for an explicit step, whose length must allow for the jumps' rate too."""
        self._mesh.terms.means[...], self._mesh.damping[...] = self.last, self._rate

    def chains(self, t: float, h: float) -> Array:
        """Return by node whether jumps outrun a step of length h there, and mostly land where they do again.

        A step lets X make only one such jump, so a level is wrong on these nodes. A lower edge is left out,
        since X may stay on it for good.
        """
        mesh, rates, problem = self._mesh, self._rates(t), self._mesh.problem
        is_fast = (h * rates.sum(axis=0) > STABLE) & (problem.low < mesh.x.T).all(axis=1)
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
