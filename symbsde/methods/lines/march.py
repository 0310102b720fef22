"""One level from T back to 0."""

import itertools
import math

import numpy as np

from symbsde.finite_differences.local_polynomials import Slices, steps_to_keep
from symbsde.interface.functions import Array
from symbsde.methods.lines import kernels
from symbsde.methods.lines.contract import Contract
from symbsde.methods.lines.jump_terms import JumpTerm
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.plan import Plan
from symbsde.methods.lines.reflection import reflection_of
from symbsde.methods.lines.survey import Survey
from symbsde.methods.lines.timing import STABLE, Timing
from symbsde.solve.budget import Budget
from symbsde.solve.features.jumps import Jumps

_INSIDE = 1e-7  # of a step: a coefficient that jumps at its end is read on its own side
_LOOKS, _PILOTS_LOOKS = 2, 8
_NEWTONS_SHARE, _NEWTONS_TOLERANCES = 0.01, (1e-12, 1e-6)  # of rtol, over all steps; but within these
_FOR_DIFFERENCES = 1e-3  # of that share, since a sensitivity divides what is left by a small nudge
_STALLS_BELOW = 1e-8  # a relative correction that no longer falls is then rounding
MOST_ITERATIONS = (60, 3)  # on a line; and in more states, where a fixed number is a scheme of its own
_SLOWEST = 10.0  # times its last change: what an iteration that has not settled may have left
_NUDGE = 1e-6


class Failure(Exception):
    """A level that could not be finished."""

    def __init__(self, t: float, place: Array) -> None:
        self.t, self.place = t, place


class March:
    """After `run`: `speed` is -du/dt at 0."""

    def __init__(
        self, mesh: Mesh, plan: Plan, timing: Timing, jump_terms: list[JumpTerm], survey: Survey
    ) -> None:
        self._mesh, self._plan, self._timing, self._jump_terms, self._survey = (
            mesh,
            plan,
            timing,
            jump_terms,
            survey,
        )
        self.contract, self._jumps = Contract(mesh), mesh.problem.feature(Jumps)
        self.reflection, self.speed = reflection_of(mesh, self.contract), np.zeros(mesh.u.shape)
        self._means = self._older_means = mesh.terms.means
        self._rate = np.zeros(mesh.u.shape[1])  # of all jumps
        self.unsettled = self.layer = self._tolerance = (
            0.0  # the first is what Newton's method has left, relatively
        )
        self.iterations, self._fastest = 0, 0.0

    def run(self, stretches: list[Array], is_pilot: bool, slices: list[Slices], budget: Budget) -> None:
        """`slices` keep each component, and then each of the jumps' means."""
        mesh, problem, done = self._mesh, self._mesh.problem, 0
        steps = sum(len(times) - 1 for times in stretches)
        looks = set(np.linspace(0, steps, 1 + (_PILOTS_LOOKS if is_pilot else _LOOKS)).astype(int).tolist())
        looks |= (
            set(np.cumsum([len(times) - 1 for times in stretches]).tolist()[:: 1 + len(stretches) // 50])
            if is_pilot
            else set()
        )
        mesh.u[...] = self.contract.at_maturity()
        self._set_tolerance(steps)
        for times in stretches:
            self._begin(times[0] - _INSIDE * (times[0] - times[1]), is_pilot and not done)
            kept, last = steps_to_keep(times, problem.T, mesh.resolution, problem.d) if slices else set(), 0.0
            self._keep(slices, times[0], True)
            for k, (later, earlier) in enumerate(itertools.pairwise(times.tolist()), 1):
                self._step(earlier + _INSIDE * (later - earlier), later - earlier, last)
                last, done = later - earlier, done + 1
                if done in looks:
                    self._survey.look(earlier, is_pilot)
                if k in kept:
                    self._keep(slices, earlier, False)
                budget.tick(done / steps)
            if times[-1] and times[-1] in problem.schedule.dates:
                mesh.u[...] = self.contract.before(times[-1])

    def _keep(self, slices: list[Slices], t: float, begins: bool) -> None:
        for own, values in zip(slices, itertools.chain(self._mesh.u, self._means), strict=False):
            if begins:
                own.begin()
            own.keep(t, self._mesh.shaped(values)[self._mesh.kept])

    def _set_tolerance(self, steps: int) -> None:
        options, mesh = self._plan.options, self._mesh
        share = (
            _NEWTONS_SHARE
            * (options.rtol or options.atol)
            / steps
            * (_FOR_DIFFERENCES if options.sensitivities else 1.0)
        )
        self._tolerance = min(max(share, _NEWTONS_TOLERANCES[0]), _NEWTONS_TOLERANCES[1])
        typical = np.median(np.abs(mesh.u[:, self._survey.likely]), axis=1)
        mesh.least_size[...] = np.maximum(1e-2 * typical, options.atol / (options.rtol or 1.0) + 1e-300)

    def _begin(self, t: float, surveys: bool) -> None:
        """At a stop u, or its derivative in time, may jump. So the steps before it are forgotten."""
        mesh, contract = self._mesh, self.contract
        mesh.terms.block.time = t
        kernels.linearise(mesh.equations)
        contract.fix(t, True)
        if contract.is_reflected:
            mesh.u[...] = contract.held(t, mesh.u)
        mesh.last[...], self.reflection.multiplier[...] = mesh.u, 0.0
        self._find_means(t, True)
        if surveys:
            self._look_at_maturity(t)

    def _look_at_maturity(self, t: float) -> None:
        """An integral in the driver makes u relax at rate * dF/dG * E[d integrand / dU], which may
        be huge at first.
        """
        mesh, likely, rates = self._mesh, self._survey.likely, []
        has_integrals = any(jump.integrands.shape[0] for jump in mesh.problem.model.code.jumps)
        for nudge in (
            (_NUDGE * (np.ptp(mesh.u[:, likely]) + mesh.least_size.max()), 0.0) if has_integrals else (0.0,)
        ):
            mesh.terms.means[...] = (
                np.vstack([term.means(t, mesh.u, nudge) for term in self._jump_terms])
                if nudge
                else self._means
            )
            kernels.linearise(mesh.equations)
            rates.append((mesh.terms.rate[:, likely], nudge))
        if has_integrals:
            self.layer = mesh.problem.T * float(
                np.nan_to_num(np.abs(rates[0][0] - rates[1][0]), posinf=0.0).max() / rates[0][1]
            )
        self._survey.look(mesh.problem.T, True)

    def _find_means(self, t: float, afresh: bool) -> None:
        if self._jumps:
            mesh = self._mesh
            found = [term.means(t, mesh.u) for term in self._jump_terms]
            self._older_means, self._means = self._means, np.vstack(found) if len(found) > 1 else found[0]
            if afresh or mesh.problem.structure.uses_time:
                alive = ~mesh.is_beyond
                self._rate[alive] = sum(
                    kind.rate(np.float64(t), mesh.terms.states[:, alive]) for kind in self._jumps.kinds
                )
                self._fastest = float(np.nanmax(self._rate))

    def _step(self, t: float, h: float, last: float) -> None:
        """By the backward formula of second order, or by Euler's if `last`, the step before, is 0."""
        mesh, ratio = self._mesh, h / last if last else 0.0
        own, by_older = (1 + 2 * ratio) / (1 + ratio) / h, -(ratio**2) / (1 + ratio) / h
        mesh.older[...], mesh.last[...], mesh.terms.block.time = mesh.last, mesh.u, t
        if not (
            self._plan.caution > 1 and self._timing.iterates and mesh.problem.d == 1
        ):  # it may leave F's domain
            mesh.u += ratio * (mesh.u - mesh.older)
        self.contract.fix(t, False)
        self._solve(t, own, by_older, self._extrapolate_means(ratio, h))
        self.reflection.finish(t, own)
        if t < h:
            self.speed = own * (mesh.u - mesh.last) - by_older * (mesh.older - mesh.last)
        self._find_means(t, False)

    def _solve(self, t: float, own: float, by_older: float, outrun: Array | float) -> None:
        mesh, reflection, iterates = self._mesh, self.reflection, self._timing.iterates
        previous, on_a_line = math.inf, mesh.problem.d == 1
        reflection.choose(t, own)
        for _ in range(MOST_ITERATIONS[not on_a_line]):
            mesh.damping[...], mesh.source[...] = (
                outrun,
                -outrun * (mesh.u - mesh.last) if np.ndim(outrun) else 0.0,
            )
            reflection.push()
            self.contract.set_flux(t)
            kernels.step(mesh.equations, own, by_older)
            self.iterations, size = self.iterations + 1, mesh.equations.correction
            if not size < math.inf:
                raise Failure(t, mesh.x[:, mesh.equations.worst_node])
            left = reflection.unsettled(t, own)
            if left < self._tolerance and (
                not iterates or size < self._tolerance or previous / 2 < size < _STALLS_BELOW
            ):
                self.unsettled += left + iterates * size * min(size / previous, 1.0)
                return
            previous = size + 1e-300
        if iterates and on_a_line and left < self._tolerance:
            raise Failure(t, mesh.x[:, mesh.equations.worst_node])
        self.unsettled += on_a_line * _SLOWEST * max(left, size)

    def _extrapolate_means(self, ratio: float, h: float) -> Array | float:
        """Where jumps outrun the step, far out, the means are the last ones, and u's own part of
        them is implicit.

        It returns the rate of those.
        """
        if not self._jumps:
            return 0.0
        is_slow = h * self._rate <= STABLE if h * self._fastest > STABLE else True
        self._mesh.terms.means[...] = (
            self._means + ratio * is_slow * (self._means - self._older_means) if ratio else self._means
        )
        return 0.0 if is_slow is True else np.where(is_slow, 0.0, self._rate)
