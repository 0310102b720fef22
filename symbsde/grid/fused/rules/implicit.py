"""The grid method's rule for implicit steps on graded nodes.

Accuracy alone sets their number. With five-point differences there are density * r^2, so that the errors of
space and time both fall as r^-4; with three points, density * r, so that both fall as r^-2.

After T or an event, u changes as the square root of the time since. So the k-th of n steps from there ends
at the share (k / n)^grading of its interval.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import Setup
from symbsde.grid.fused.plan.domain import Domain
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.fused.rules.clusters import graded_plan
from symbsde.grid.fused.rules.implicit_steppers import Complementarity, CraigSneyd
from symbsde.grid.fused.rules.nodes import GridRule, graded_resolution_factor
from symbsde.grid.fused.rules.rule import CELLS_A_STEP
from symbsde.interface.functions import Array
from symbsde.interface.kernels import FIVE_POINT_PECLET, THREE_POINT_PECLET, Discretisation
from symbsde.interface.structure import MapForm
from symbsde.jit.kernel import Kernel
from symbsde.solve.budget import GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.options import MAX_STEPS, Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import FOURTH_ORDER, SMOOTH, Regularity

# These two are by the order of the differences, and are empirical. A free boundary moves as the square root
# of the time, and so evenly from step to step under a grading of 2.
_DENSITY = {4: 1.0, 2: 3.0}
_GRADING = {4: 1.5, 2: 2.0}
_REFERENCE = 4  # from this resolution on, a step makes u grow by at most a factor e,
_COURANT = 1.0  # and moves the centre of the law by at most so many cells
# With the free boundary placed within its cell, the error still varies by a few per cent from mesh to mesh,
# and extrapolation triples that.
_THREE_POINTS = Regularity(hidden_order=2, safety=0.12, expected=(2,))
_FLANKS = 2.0  # standard deviations from the centre of the law, within which upwinding is felt at the start


class ImplicitRule(GridRule):
    """Craig-Sneyd steps on five points; or BDF2 steps on three, for obstacles in one state."""

    @staticmethod
    def code(problem: Problem, options: Options) -> Discretisation:
        assert problem.model.code.implicit
        return problem.model.code.implicit

    @staticmethod
    def make_plan(dynamics: Dynamics, form: MapForm, domain: Domain) -> FusedPlan:
        return graded_plan(dynamics, form, domain)

    @staticmethod
    def loop_kernels(problem: Problem, options: Options) -> Sequence[Kernel]:
        return [CraigSneyd.loop] if ImplicitRule.code(problem, options).order == 4 else []

    def __init__(self, dynamics: Dynamics, plan: FusedPlan, options: Options, caution: float) -> None:
        super().__init__(dynamics, plan, options, caution)
        order = self.discretisation.order
        self.places_contact, self.power, self._grading = order == 2, order // 2, _GRADING[order]
        self._stepper = Complementarity() if self.places_contact else CraigSneyd()
        self.regularity = _THREE_POINTS if self.places_contact else FOURTH_ORDER
        self.resolution_factor = 1.0 if self.places_contact else graded_resolution_factor(self.problem)
        self.step_cost = self._stepper.cost * self._stepper.stage_count
        by_driver = self.problem.T * self.rates.driver_drift[:, : self.rates.central].mean(axis=1)
        scales_crossed = ((np.abs(np.diff(plan.centre, axis=0)).sum(axis=0) + by_driver) / plan.scale).max()
        least = max(caution * _REFERENCE * scales_crossed / _COURANT, self.growth) / _REFERENCE**self.power
        if not least < MAX_STEPS:
            raise GiveUp("the equation changes too fast where X may go; check the parameters' units")
        self.density = math.ceil(max(caution * _DENSITY[order], least))
        if not self.problem.structure.linear:
            # A front that is thinner than a cell travels at the wrong speed, alike on every level. The cell
            # Peclet number is about 4 when the resolution is the deviations that the driver moves X by.
            self.coarsest = max(self.coarsest, math.ceil(plan.radius.linearisation.drifted.max()))

    def steps_at(self, resolution: float) -> float:
        return float(max(self.density, len(self.problem.schedule.stops) - 1) * resolution**self.power)

    def regularity_on(self, mesh: Mesh) -> Regularity:
        """Return a lower order if this mesh needs upwinding, whose error ends abruptly as cells shrink."""
        rates, along, cell = self.rates, slice(self.rates.central), np.array(mesh.spacing)[:, None]
        carried = (rates.drift + rates.driver_drift)[:, along] * cell
        peclet = THREE_POINT_PECLET if self.places_contact else FIVE_POINT_PECLET
        # On an edge without noise it never dies out, and the boundary's own regularity counts it.
        inside = (np.abs(rates.s[:, None, along] - self.plan.ends[..., None]) > cell[..., None]).all(
            axis=(0, 1)
        )
        upwinds = ((carried > peclet * rates.variance[:, along] / 2) & inside).any()
        upwinds = upwinds or (self._peclet_in_the_flanks * mesh.spacing > peclet).any()
        return Regularity(hidden_order=self.power, safety=1.0) if upwinds else SMOOTH

    @functools.cached_property
    def _peclet_in_the_flanks(self) -> Array:
        """By axis: the greatest cell Peclet number beside the centre of the law, for a cell of 1.

        It is 0 on an axis with a closed end. A drift that reverts is weakest at the centre. If bursts of
        noise have spread the law, the drift may outweigh the noise of the quiet times wherever else X is
        likely to be.
        """
        plan, rates, found = self.plan, self.rates, np.zeros(self.problem.d)
        if self.problem.structure.autonomous:  # the noise that has spread the law then holds the drift too
            return found
        for i, sides in enumerate(plan.boundaries):
            if not any(end.closed for end in sides):
                t, s = (np.tile(part[..., : rates.central], 2) for part in (rates.t, rates.s))
                s[i] += np.repeat([-_FLANKS, _FLANKS], rates.central) * plan.deviation[i]
                drift, diffusion = plan.map.coefficients(self.dynamics, t, s)
                found[i] = np.fmax.reduce(2 * np.abs(drift[i]) / np.square(diffusion[i]).sum(axis=0))
        return found

    def at_resolution(self, resolution: int, until: float = 0.0) -> Setup:
        times = self._graded_times(resolution, until)
        mesh = self.mesh([scale / resolution for scale in self.plan.scale.tolist()])
        return Setup(mesh, times, self._stepper, self.cap(self.rates, mesh, len(times) - 1))

    def _graded_times(self, resolution: int, until: float) -> Array:
        """Return the times from T down to `until` or 0.

        Each interval's count of steps scales exactly with the resolution, as extrapolation needs.
        """
        schedule, T, pieces = self.problem.schedule, self.problem.T, []
        stops = list(schedule.stops)
        if until > stops[-2]:
            stops[-2] = until
        kink = T  # the time of the nearest later date, at which u was last given a kink
        for (later, earlier), cells in zip(
            itertools.pairwise(stops[::-1]), schedule.cells[::-1], strict=True
        ):
            kink = later if later in schedule.dates else kink
            ends = (np.array([kink - later, kink - earlier]) / T) ** (1 / self._grading)
            by_cells = cells * _REFERENCE ** (2 - self.power) / CELLS_A_STEP
            count = (
                math.ceil(max(self.density * (ends[1] - ends[0]), by_cells, 1) - 1e-9)
                * resolution**self.power
            )
            if earlier == until > schedule.stops[-2]:
                # A short run to a surface's points takes only its share of the steps.
                by_cells *= (T - until) / (T - schedule.stops[-2])
                share = max(self.density * ends[1], by_cells)
                count = max(math.ceil(share * resolution**self.power), resolution)  # more on each level
            if count * len(stops) > MAX_STEPS:
                raise GiveUp(
                    f"the next run needs {count:.3g} steps, past the limit; loosen rtol or shorten T"
                )
            pieces.append(kink - T * np.linspace(ends[0], ends[1], count, endpoint=False) ** self._grading)
            pieces[-1][0] = later
            if earlier == until:
                break
        return np.concatenate([*pieces, [earlier]])
