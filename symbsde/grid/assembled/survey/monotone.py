"""What the monotone operator looks at: where X goes, where diffusion is added, and the weights' signs."""

import functools
import itertools
from typing import Any

import numpy as np

from symbsde.grid.assembled.plan.solved_law import Section
from symbsde.grid.assembled.survey import checks
from symbsde.grid.assembled.survey.kink_normals import kinks_of_the_data
from symbsde.grid.assembled.survey.survey import Flow, Survey
from symbsde.interface.functions import Array

JUDGES_FROM = 8  # the resolution: a coarser level may be far from the solution, and is not refused
_FLOW_RESOLUTION = (8, 2)  # in one state and in more: a Flow need only say where X goes
_FAINT = 1e-2  # of the greatest diffusion: with less, a kink may stay sharp
_A_REGION = 0.1  # of the likely nodes: more than the few on which a smooth coefficient may vanish
# The share of the diffusion that must act across a kink. It then spreads over a sixth of a deviation, or two
# cells of the first level that gives an estimate. Exchange options go wrong below a fifth of this.
_SMOOTHS_A_KINK = 0.025


class MonotoneSurvey(Survey):
    looks, pilots_looks = 5, 23

    def steps_to_look_after(self, totals: list[int]) -> set[int]:
        """One cheap level looks often, and in every interval, since an equation may be briefly ill posed."""
        steps = super().steps_to_look_after(totals) | {1}
        if self._is_pilot or (self._mesh.resolution == JUDGES_FROM and self._mesh.problem.d > 1):
            steps |= {(first + last + 1) // 2 for first, last in itertools.pairwise([0, *totals])}
            steps |= set(range(0, totals[-1], 1 + totals[-1] // self.pilots_looks))
        return steps

    def look(self, t: float) -> None:
        super().look(t)
        mesh, findings, problem = self._mesh, self.findings, self._mesh.problem
        nodes = mesh.is_unconstrained() & mesh.likely
        findings.flows.append(self._flow(t))
        if self._is_pilot:
            findings.sections.append(self._section(t))
            self._widen_ranges()
        if mesh.form.makes_fronts or problem.structure.coupled or mesh.added.any():
            self._look_at_the_noise(t, nodes)
        if mesh.resolution >= JUDGES_FROM and nodes.any():
            if problem.model.has_hessian:
                in_cells = checks.diffusion_in_cells(mesh, nodes)
                checks.check_parabolic(mesh, t, nodes, *in_cells)
                self._look_at_the_weights(t, nodes, *in_cells)
            checks.check_edges(mesh, nodes)
            if not problem.structure.linear_in_hessian:
                checks.check_comparison(mesh, self._means, t, nodes)

    def _look_at_the_noise(self, t: float, nodes: Array) -> None:
        """Find where the real diffusion is missing, or is masked by the added one."""
        mesh, findings, problem = self._mesh, self.findings, self._mesh.problem
        diffusion, added = (part.swapaxes(0, 1)[:, nodes] for part in (mesh.terms.diffusion, mesh.added))
        if mesh.form.makes_fronts:
            findings.slopes.append((t, max(np.abs(slopes).max(initial=0.0) for slopes in self._slopes())))
            findings.has_noise |= bool(diffusion.any())
        if problem.structure.coupled:
            silent = (diffusion == 0).sum(axis=1)
            findings.loses_noise |= bool(((silent > _A_REGION * nodes.sum()) & (silent < nodes.sum())).any())
        if added.any():
            real = np.nan_to_num(diffusion[added > 0], posinf=0.0, neginf=0.0)
            findings.is_upwinded = True
            findings.masked = max(
                findings.masked, float(np.fmax.reduce(real / (real + added[added > 0]), initial=0.0))
            )

    def _usable(self, terms: Array, nodes: Any) -> Array:
        """Return terms by (component, axis, node) on some nodes, with 0 wherever the kernels take that."""
        own, free = (self._mesh.shaped(part)[:, :, *nodes] for part in (terms, self._mesh.free[:, None]))
        return np.where((free > 0) & np.isfinite(own), own, 0.0)

    @functools.cached_property
    def _flow_nodes(self) -> tuple[list[Array], Array]:
        """The nodes of a Flow: their places by axis, and their numbers."""
        mesh = self._mesh
        stride = max(mesh.resolution // _FLOW_RESOLUTION[mesh.problem.d > 1], 1)
        some = tuple(slice(live.start, live.stop, stride) for live in mesh.live)
        axes = [axis.x[part] for axis, part in zip(mesh.axes, some, strict=True)]
        return axes, mesh.shaped(np.arange(mesh.count))[some].copy()

    def _flow(self, t: float) -> Flow:
        mesh, (axes, nodes) = self._mesh, self._flow_nodes
        both = np.array([mesh.terms.drift.take(nodes, axis=-1), mesh.added.take(nodes, axis=-1)])
        drift, added = np.where(np.isfinite(both) & (mesh.free.take(nodes, axis=-1)[:, None] > 0), both, 0.0)
        return Flow(t, axes, drift, added)

    def _section(self, t: float) -> Section:
        mesh, found = self._mesh, Section(t, [], [])
        for i, (c, axis) in enumerate(zip(self._plan.coordinates, mesh.axes, strict=True)):
            line, dx_dw = (*mesh.nearest[:i], axis.live, *mesh.nearest[i + 1 :]), c.dx_dw(axis.x[axis.live])
            variance = 2 * self._usable(mesh.terms.diffusion, line)[:, i].clip(0.0) / dx_dw**2
            drift = self._usable(mesh.terms.drift, line)[:, i] / dx_dw
            found.variance.append(variance)
            found.drift.append(drift if c.low is None else drift - variance / 2)  # by Ito's formula
        return found

    def _slopes(self) -> list[Array]:
        """Return them by axis, as (component, cell), over the cells where X is likely to be."""
        mesh, found = self._mesh, []
        u, likely = mesh.shaped(mesh.u)[:, *mesh.live], mesh.shaped(mesh.likely)[mesh.live]
        for i, axis in enumerate(mesh.axes):
            slopes = np.diff(u.swapaxes(1 + i, -1)) / np.diff(axis.x[axis.live])
            found.append(slopes[:, likely.swapaxes(i, -1)[..., 1:]])
        return found

    def _widen_ranges(self) -> None:
        mesh, findings = self._mesh, self.findings
        if findings.ranges is None:
            findings.ranges = np.tile([np.inf, -np.inf], (len(mesh.u), 1 + mesh.problem.d, 1))
        for ends, seen in zip(
            findings.ranges.swapaxes(0, 1), [mesh.u[:, mesh.likely], *self._slopes()], strict=True
        ):
            ends[:, 0] = np.minimum(ends[:, 0], seen.min(axis=1, initial=np.inf))
            ends[:, 1] = np.maximum(ends[:, 1], seen.max(axis=1, initial=-np.inf))

    def _look_at_the_weights(self, t: float, nodes: Array, diagonal: Array, above: Array) -> None:
        mesh, findings = self._mesh, self.findings
        cells = mesh.widest_cells.compress(nodes.any(axis=0), axis=1)
        # The grading of the nodes alone makes the diffusion in cells vary by this factor.
        grading = (cells.min(axis=1) / cells.max(axis=1)) ** 2
        findings.is_degenerate |= bool((diagonal.min(axis=1) < _FAINT * grading * diagonal.max(axis=1)).any())
        if mesh.problem.d == 1:
            return
        weights = diagonal.copy()  # of the neighbours along each axis
        for pair, entry in zip(itertools.combinations(range(mesh.problem.d), 2), above, strict=True):
            weights[list(pair)] -= np.abs(entry)
        findings.has_negative_weights |= bool((weights < -checks.ROUNDING * np.abs(diagonal).max()).any())
        if findings.has_negative_weights and not findings.keeps_a_kink:
            # By Gershgorin's theorem, no direction has a smaller share of the diffusion than this.
            least_share = 1 - np.abs(checks.correlations_of(diagonal, above)).sum(axis=0).max()
            findings.keeps_a_kink = bool(least_share < _SMOOTHS_A_KINK) and self._has_a_lasting_kink(t, nodes)

    def _has_a_lasting_kink(self, t: float, nodes: Array) -> bool:
        mesh, d = self._mesh, self._mesh.problem.d
        if t == mesh.problem.T and not mesh.problem.stationary:
            return False  # a node beside a kink has no curvature yet, so rounding chooses its diffusion
        (i, j), diffusion = np.triu_indices(d, 1), np.zeros((d, d, mesh.count))
        for k, counted in enumerate(mesh.shaped(nodes)):
            diffusion[np.diag_indices(d)] = mesh.terms.diffusion[k]
            diffusion[i, j] = diffusion[j, i] = mesh.terms.mixed[k] / 2
            for kinks in kinks_of_the_data(mesh, t, k):
                if (kinks.share_across(mesh.shaped(diffusion))[counted[kinks.nodes]] < _SMOOTHS_A_KINK).any():
                    return True
        return False
