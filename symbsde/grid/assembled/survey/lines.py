"""What the lines look at: how far the solution steers X, and whether it makes too thin a front."""

import itertools

import numpy as np

from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.survey.checks import check_edges, check_parabolic, diffusion_in_cells
from symbsde.grid.assembled.survey.survey import Survey
from symbsde.interface.functions import Array
from symbsde.solve.budget import GiveUp

# A far node's speed counts if it covers this share of the way to the start within T, because a front moves at
# the mean of the speeds on its two sides.
_ARRIVING = 0.5
_THINNEST_FRONT = 2.0  # the greatest change of the cell Peclet number across a cell that three points follow
_USUAL = 0.1  # X usually goes where it has this chance of getting, which is about two deviations out


class LinesSurvey(Survey):
    """The solution *steers* X by the part of the drift dF/du_i that depends on u."""

    looks = 2  # halfway and at time 0, for fronts
    pilots_looks = 8  # more, since the plan takes its rates and its steering from them

    def __init__(self, mesh: Mesh, plan: AssembledPlan, means: Means, is_pilot: bool) -> None:
        super().__init__(mesh, plan, means, is_pilot)
        if mesh.form.linear and not mesh.problem.structure.uses_time:  # every look would find the same
            self.looks = self.pilots_looks = 1
        self._speeds: list[tuple[float, Array]] = []

    def begin(self, t: float) -> None:
        if self._is_pilot:
            super().begin(t)

    def look(self, t: float) -> None:
        super().look(t)
        mesh = self._mesh
        if self._is_pilot:
            nodes = np.broadcast_to(mesh.likely, mesh.u.shape)
            if mesh.problem.model.has_hessian:
                check_parabolic(mesh, t, nodes, *diffusion_in_cells(mesh, nodes))
            check_edges(mesh, nodes)
        if mesh.form.steered:
            steered = self._steered(t)
            self.findings.has_a_front |= t < mesh.problem.T and self._has_a_front(steered)
            if self._is_pilot:
                self._speeds.append((t, self._speeds_of(steered)))

    def finish(self, t: float) -> None:
        """Integrate the speeds over time. Those at T are left out, since the data may have a jump there."""
        super().finish(t)
        pairs = itertools.pairwise(self._speeds)
        self.findings.steering = sum((later - earlier) * speeds for (later, _), (earlier, speeds) in pairs)
        self.findings.leans = self._plan.order == 2 and self._leans()

    def _leans(self) -> bool:
        mesh, noise = self._mesh, self._mesh.terms.diffusion
        outweighs = (np.abs(mesh.terms.drift) * mesh.widest_cells > 2 * noise) & (noise > 0)
        if not (leaning := outweighs.any(axis=(0, 1)) & mesh.likely).any():
            return False
        return bool((self._plan.chance([axis.x for axis in mesh.axes])[leaning] > _USUAL).any())

    def _steered(self, t: float) -> Array:
        """Return the drift less that for u = 0, by (component, axis, node). The terms are restored."""
        terms = self._mesh.terms
        drift, jets = terms.drift.copy(), terms.jets.copy()
        terms.jets[...] = 0.0
        terms.evaluate(t)
        at_zero = np.nan_to_num(terms.drift, posinf=0.0, neginf=0.0)
        extra: Array = np.nan_to_num(drift - at_zero, posinf=0.0, neginf=0.0) * self._mesh.free[:, None]
        terms.jets[...] = jets
        terms.evaluate(t)
        return extra

    def _speeds_of(self, steered: Array) -> Array:
        """Return by axis the greatest steering speed, in offsets.

        It counts the likely nodes, and those on the way to a far kink whose speed can bring it to the start.
        """
        mesh, found = self._mesh, []
        for i, c in enumerate(self._plan.coordinates):
            speeds = np.nan_to_num(steered[:, i] / c.dx_dw(mesh.x[i]), posinf=0.0, neginf=0.0)
            w = c.offset(mesh.x[i])
            kinks = c.offset([c.start, *mesh.axes[i].layout.places_of(Kind.KINK)])
            is_within = np.abs(w - w.clip(kinks.min(), kinks.max())) <= self._plan.scales[i]
            arrives = is_within & (speeds * np.sign(w) * mesh.problem.T > _ARRIVING * np.abs(w))
            found.append(np.abs(speeds)[mesh.likely | arrives].max())
        return np.array(found)

    def _has_a_front(self, steered: Array) -> bool:
        """Return whether u has a front that is thinner than a cell.

        Such a front travels at a wrong speed, alike on every level, so their differences would not show it.
        """
        mesh = self._mesh
        for i, axis in enumerate(mesh.axes):
            drift, noise, free = (
                mesh.shaped(part).swapaxes(1 + i, -1)
                for part in (steered[:, i], mesh.terms.diffusion[:, i], mesh.free * mesh.likely)
            )
            peclet = np.abs(np.diff(drift)) * np.diff(axis.x) / (noise[..., 1:] + noise[..., :-1])
            if (peclet * free[..., 1:] * free[..., :-1] > _THINNEST_FRONT).any():
                if i not in mesh.form.noisy:
                    raise GiveUp(
                        f"the solution steers {mesh.problem.model.states[i]!r}, which has no noise to keep "
                        "a front from breaking; give it some"
                    )
                return True
        return False
