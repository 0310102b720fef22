"""One level from T back to 0. With a stepper's compiled loop, this is the whole algorithm:

    u = the terminal value, smoothed at its kinks
    for each interval between two stops, backwards:
        for each step:                                   # compiled from here
            set the time, the obstacles and the rebates
            linearise F; solve; hold u within the obstacles
        on a date, apply its events and smooth their kinks

Python breaks into the steps only to look at the solution, to keep a slice of it, and to take the means
of jumps that are no fixed matrix.
"""

import numpy as np

from symbsde.grid.assembled.contract.contract import Contract, begin_interval
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.survey.contact import ContactLooks
from symbsde.grid.assembled.survey.survey import Survey
from symbsde.grid.assembled.time.run import INSIDE
from symbsde.grid.assembled.time.stepper import Stepper
from symbsde.grid.failure import Failure
from symbsde.grid.surface.slices import Slices, steps_to_keep
from symbsde.interface.functions import Array


class TimeLoop:
    def __init__(
        self,
        mesh: Mesh,
        plan: AssembledPlan,
        stepper: Stepper,
        contract: Contract,
        means: Means,
        survey: Survey,
    ) -> None:
        self._mesh, self._plan, self._stepper = mesh, plan, stepper
        self._contract, self._means, self._survey = contract, means, survey
        self.contact = ContactLooks(plan, mesh)

    def run(self, intervals: list[Array], slices: list[Slices], contact_steps: set[int]) -> None:
        """Go back from the mesh's u, which is that at T. Each interval is its falling times.

        `slices` keep each component, and then each of the jumps' means. After each of `contact_steps`, the
        free boundary is looked at.
        """
        first_sizes = self._sizes()
        try:
            self._run(intervals, slices, contact_steps)
        except Failure as failure:
            failure.growth = float((self._sizes() / first_sizes).max())
            raise

    def _run(self, intervals: list[Array], slices: list[Slices], contact_steps: set[int]) -> None:
        mesh, stepper, survey, schedule = self._mesh, self._stepper, self._survey, self._mesh.problem.schedule
        totals = np.cumsum([len(times) - 1 for times in intervals]).tolist()
        looks, done, last_kink = survey.steps_to_look_after(totals), 0, 0
        wanted = np.array(sorted(looks | contact_steps), int)
        stepper.set_tolerance(totals[-1])
        for times in intervals:
            lengths = -np.diff(times)
            self._begin(times[0] - INSIDE * lengths[0], is_first=not done)
            self._keep(slices, times[0], begins=True)
            self._load(times, lengths, done - last_kink)
            kept = steps_to_keep(times, schedule, mesh.resolution, mesh.problem.d) if slices else set()
            own = wanted[slice(*np.searchsorted(wanted, [done + 1, done + len(lengths)]))] - done
            for k in sorted({*own.tolist(), *kept, len(lengths)} - {0}):
                self._advance(k, (done + stepper.run.step) / totals[-1])
                t = times[k] + INSIDE * lengths[k - 1]
                if done + k in looks:
                    survey.look(t)
                if done + k in contact_steps:
                    self._look_at_contact(t, done + k)
                if k in kept:
                    self._keep(slices, times[k], begins=False)
            done += len(lengths)
            if times[-1] and times[-1] in schedule.dates:
                mesh.u[...], last_kink = self._before(times[-1]), done
        survey.finish(t)

    def _begin(self, t: float, is_first: bool) -> None:
        """At a stop u, or its derivative in time, may jump. So the steps before it are forgotten."""
        mesh = self._mesh
        if mesh.has_noiseless_barriers:  # the drift on those decides whether they are fixed
            mesh.linearise(t)
        begin_interval(mesh, t)
        mesh.last[...] = mesh.u
        self._means.find(t, afresh=True)
        if self._means:
            mesh.terms.means[...] = self._means.last
        if mesh.operator.is_monotone and mesh.problem.d > 1:  # for the signs of the mixed terms
            mesh.linearise(t)
        if is_first:
            self._survey.begin(t)

    # A loop that carries tangents beside u extends `_begin` and these four.

    def _load(self, times: Array, lengths: Array, since_a_kink: int) -> None:
        self._stepper.load(times[1:].copy(), lengths, self._stepper.ratios(lengths, since_a_kink))

    def _advance(self, last: int, done: float) -> None:
        self._stepper.advance(last, done)

    def _look_at_contact(self, t: float, step: int) -> None:
        self.contact.look(t, step)

    def _before(self, date: float) -> Array:
        return self._contract.before(date)

    def _keep(self, slices: list[Slices], t: float, begins: bool) -> None:
        for own, values in zip(slices, [*self._mesh.u, *self._means.last], strict=False):
            if begins:
                own.begin()
            own.keep(t, self._mesh.shaped(values)[self._mesh.kept])

    def _sizes(self) -> Array:
        """Return the greatest |u|, and its greatest rise over a cell, where X is likely to be."""
        mesh = self._mesh
        nodes = np.flatnonzero(mesh.likely)
        u = mesh.u[:, nodes]
        rise = max(np.abs(mesh.u[:, np.maximum(nodes - stride, 0)] - u).max() for stride in mesh.strides)
        return np.array([np.abs(u).max() + self._plan.options.atol + 1e-300, rise or np.inf])
