"""One level from T back to 0."""

import functools
import itertools
import math

import numpy as np

from symbsde.finite_differences.local_polynomials import Slices, steps_to_keep
from symbsde.interface.functions import Array
from symbsde.methods.lines import kernels
from symbsde.methods.lines.contract import Contract
from symbsde.methods.lines.jump_terms import JumpTerm
from symbsde.methods.lines.means import Means
from symbsde.methods.lines.mesh import Mesh
from symbsde.methods.lines.plan import Plan, Rates
from symbsde.methods.lines.reflection import reflection_of
from symbsde.methods.lines.survey import Survey
from symbsde.methods.lines.timing import Timing
from symbsde.methods.lines.unseen import look_at_contact
from symbsde.solve.budget import Budget
from symbsde.solve.contact import Look

_INSIDE = 1e-7  # of a step: a coefficient that jumps at its end is read on its own side
_LOOKS, _PILOTS_LOOKS, _MOST_STRETCHES = 2, 8, 50  # a pilot also looks in so many stretches
_NEWTONS_SHARE, _NEWTONS_TOLERANCES = 0.01, (1e-12, 1e-6)  # of rtol, over all steps; but within these
_FOR_DIFFERENCES = 1e-3  # of that share, since a sensitivity divides what is left by a small nudge
_STALLS_BELOW = 1e-8  # a relative correction that no longer falls is then rounding
MOST_ITERATIONS = (60, 3)  # on a line; and in more states, where a fixed number is a scheme of its own
_SLOWEST = 10.0  # times its last change: what an iteration that has not settled may have left


class Failure(Exception):
    """A level that could not be finished."""

    def __init__(self, t: float, place: Array) -> None:
        self.t, self.place = t, place


class March:
    """After `run`: `speed` is -du/dt at 0."""

    def __init__(self, mesh: Mesh, plan: Plan, timing: Timing, jump_terms: list[JumpTerm]) -> None:
        self._mesh, self._plan, self._timing = mesh, plan, timing
        self.survey, self.contract = Survey(mesh, plan), Contract(mesh)
        self.reflection, self.means = reflection_of(mesh, self.contract), Means(mesh, jump_terms)
        self.speed, self.iterations = np.zeros(mesh.u.shape), 0
        self.unsettled = 0.0  # what the iterations have left, relatively
        self.source: Array | float = 0.0  # that is added to F
        self.contact_steps: set[int] = set()  # after which to look at a free boundary
        self.contact: Look | None = None  # the worst of those looks
        self._tolerance = 0.0
        mesh.u[...] = self.contract.at_maturity()

    def run(self, stretches: list[Array], is_pilot: bool, slices: list[Slices], budget: Budget) -> None:
        """`slices` keep each component, and then each of the jumps' means."""
        mesh, problem, done = self._mesh, self._mesh.problem, 0
        ends = np.cumsum([len(times) - 1 for times in stretches]).tolist()
        looks = set(
            np.linspace(0, ends[-1], 1 + (_PILOTS_LOOKS if is_pilot else _LOOKS)).astype(int).tolist()
        )
        looks |= set(ends[:: 1 + len(ends) // _MOST_STRETCHES] * is_pilot)
        self._set_tolerance(ends[-1])
        for times in stretches:
            self._begin(t := times[0] - _INSIDE * (times[0] - times[1]))
            if is_pilot and not done:
                self.survey.rates = Rates(layer=self.means.rate_through_the_driver(t, self.survey.likely))
                self.survey.look(problem.T, True)
            kept, last = (
                steps_to_keep(times, problem.schedule, mesh.resolution, problem.d) if slices else set(),
                0.0,
            )
            self._keep(slices, times[0], True)
            for k, (later, earlier) in enumerate(itertools.pairwise(times.tolist()), 1):
                self._step(t := earlier + _INSIDE * (later - earlier), later - earlier, last)
                last, done = later - earlier, done + 1
                if done in looks:
                    self.survey.look(t, is_pilot)
                if done in self.contact_steps:
                    self.contact = look_at_contact(
                        mesh, self.survey, self.reflection.multiplier, self._chance, done, self.contact
                    )
                if k in kept:
                    self._keep(slices, earlier, False)
                budget.tick(done / ends[-1])
            if times[-1] and times[-1] in problem.schedule.dates:
                mesh.u[...] = self.contract.before(times[-1])
        if is_pilot:
            self.survey.rates = self.survey.rates._replace(
                jumps=self.means.rate_through_the_driver(t, self.survey.likely)
            )

    @functools.cached_property
    def _chance(self) -> Array:
        return self._plan.chance([axis.x for axis in self._mesh.axes])

    def _keep(self, slices: list[Slices], t: float, begins: bool) -> None:
        for own, values in zip(slices, itertools.chain(self._mesh.u, self.means.last), strict=False):
            if begins:
                own.begin()
            own.keep(t, self._mesh.shaped(values)[self._mesh.kept])

    def _set_tolerance(self, steps: int) -> None:
        options, mesh = self._plan.options, self._mesh
        share = (
            _NEWTONS_SHARE * options.relative / steps * (_FOR_DIFFERENCES if options.sensitivities else 1.0)
        )
        self._tolerance = min(max(share, _NEWTONS_TOLERANCES[0]), _NEWTONS_TOLERANCES[1])
        typical = np.median(np.abs(mesh.u[:, self.survey.likely]), axis=1)
        mesh.least_size[...] = np.maximum(1e-2 * typical, options.atol / options.relative + 1e-300)

    def _begin(self, t: float) -> None:
        """At a stop u, or its derivative in time, may jump. So the steps before it are forgotten."""
        mesh, contract = self._mesh, self.contract
        mesh.terms.block.time = t
        kernels.linearise(mesh.equations)  # for the drift on the barriers
        contract.fix(t, True)
        if contract.is_reflected:
            mesh.u[...] = contract.held(t, mesh.u)
        mesh.last[...], self.reflection.multiplier[...] = mesh.u, 0.0
        self.means.find(t, True)

    def _step(self, t: float, h: float, last: float) -> None:
        """By the backward formula of second order, or by Euler's if `last`, the step before, is 0."""
        mesh, ratio = self._mesh, h / last if last else 0.0
        own, by_older = (1 + 2 * ratio) / (1 + ratio) / h, -(ratio**2) / (1 + ratio) / h
        mesh.older[...], mesh.last[...], mesh.terms.block.time = mesh.last, mesh.u, t
        may_leave_the_domain = self._plan.caution > 1 and self._timing.iterates and mesh.problem.d == 1
        if not may_leave_the_domain:  # of F
            mesh.u += ratio * (mesh.u - mesh.older)
        self.contract.fix(t, False)
        self._solve(t, own, by_older, self.means.extrapolate(ratio, h))
        self.reflection.finish(t, own)
        if t < h:
            self.speed = own * (mesh.u - mesh.last) - by_older * (mesh.older - mesh.last)
        self.means.find(t, False)

    def _solve(self, t: float, own: float, by_older: float, outrun: Array | float) -> None:
        mesh, reflection, iterates = self._mesh, self.reflection, self._timing.iterates
        previous, on_a_line = math.inf, mesh.problem.d == 1
        reflection.choose(t, own)
        for _ in range(MOST_ITERATIONS[not on_a_line]):
            mesh.damping[...], mesh.source[...] = outrun, self.source
            if np.ndim(outrun):
                mesh.source -= outrun * (mesh.u - mesh.last)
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
