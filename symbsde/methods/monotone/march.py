"""One level from T back to 0: implicit steps on a line, and explicit ones in more states."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.local_polynomials import Slices, steps_to_keep
from symbsde.interface.functions import Array
from symbsde.methods.monotone import free_boundary, kernels
from symbsde.methods.monotone.mesh import Mesh
from symbsde.methods.monotone.plan import Plan
from symbsde.methods.monotone.survey import JUDGES_FROM, Survey
from symbsde.solve import contact
from symbsde.solve.budget import Budget

WORK_ON_A_LINE, WORK_IN_MORE = 2e-8, 1e-8  # of one look at a node; the second for each state
_A_STEP, _ITERATIONS = 8e-6, 3  # the work of calling one, and Newton's usual number
# A step on a line looks at the budget after so much work, but an ordinary step never needs to.
_BATCH_WORK, _LEAST_BATCH = 0.01, 2 * _ITERATIONS
_FEWEST_ON_A_LINE = 4.0  # steps at resolution 2; and so many more for each scale of travel and each e-fold
_DAMPED = 3  # Euler steps after a kink, by which time the backward formula no longer overshoots
_LOOKS, _PILOTS_LOOKS = 6, 24
_INSIDE = 1e-7  # of a step: a coefficient that jumps at its end is read on its own side
_NEWTONS_SHARE, _NEWTONS_TOLERANCES = 0.02, (1e-12, 1e-6)  # of rtol, over all steps; but within these
_FOR_DIFFERENCES = 1e-3  # of that share, since a sensitivity divides what is left by a small nudge
_OF_THE_MEDIAN = 1e-3  # of |u|: the least that a correction is measured against
_MARGIN = 1.15  # of explicit steps, over what the pilot's stiffest node needs


class Failure(Exception):
    """A level that could not be finished. `outcome` is one of kernels'."""

    def __init__(self, outcome: int, t: float, place: Array, growth: float, excess: float = 2.0) -> None:
        """`growth` is of u or its slope until then, and `excess` the factor by which steps were too long."""
        self.outcome, self.t, self.place, self.growth, self.excess = outcome, t, place, growth, excess


class Stretch(NamedTuple):
    times: Array  # falling, from one stop to the next
    first_step: int


def least_density(plan: Plan, growth: float) -> float:
    """For accuracy. Explicit steps find what stability needs as they go."""
    scales = np.array([grading.scale for grading in plan.gradings])
    needed = float((np.ptp(plan.law.path, axis=1) / scales).max()) + growth * plan.problem.T
    for_euler = 1.0 if plan.keeps_overshoots and plan.problem.d == 1 else 0.0  # whose error is greater
    return _FEWEST_ON_A_LINE * (1 + needed + for_euler)


def _stretches(plan: Plan, resolution: int) -> list[Stretch]:
    """Implicit steps are even in the square root of the time since u was given a kink."""
    schedule, T, found, step = plan.problem.schedule, plan.problem.T, [], 0
    grading, power = (2, 1) if plan.problem.d == 1 else (1, 2)
    kink = T
    for (later, earlier), cells in zip(
        itertools.pairwise(schedule.stops[::-1]), schedule.cells[::-1], strict=True
    ):
        kink = later if later in schedule.dates else kink
        ends = (np.array([kink - later, kink - earlier]) / T) ** (1 / grading)
        count = (
            math.ceil(max(plan.density * (ends[1] - ends[0]), cells, 1) - 1e-9) * (resolution // 2) ** power
        )
        times = kink - T * np.linspace(ends[0], ends[1], count + 1) ** grading
        times[0], times[-1] = later, earlier
        found.append(Stretch(times, step))
        step += count
    return found


def steps_of(plan: Plan, resolution: int) -> float:
    """About."""
    least = sum(max(cells, 1) for cells in plan.problem.schedule.cells)
    return float(max(plan.density, least) * (resolution / 2) ** min(plan.problem.d, 2))


def work_of(plan: Plan, resolution: int, nodes: float) -> float:
    d = plan.problem.d
    return steps_of(plan, resolution) * (
        _A_STEP + nodes * (_ITERATIONS * WORK_ON_A_LINE if d == 1 else d * WORK_IN_MORE)
    )


def set_tolerance(mesh: Mesh, plan: Plan, steps: int) -> None:
    options, equation = plan.options, mesh.equation
    share = (
        _NEWTONS_SHARE
        * (options.rtol or options.atol)
        / steps
        * (_FOR_DIFFERENCES if options.sensitivities else 1.0)
    )
    equation.tolerance = min(max(share, _NEWTONS_TOLERANCES[0]), _NEWTONS_TOLERANCES[1])
    # A node's rounding comes of its larger neighbours.
    equation.least_size = max(
        options.atol / (options.rtol or 1.0), _OF_THE_MEDIAN * float(np.median(np.abs(mesh.u))), 1e-300
    )


def step_on_a_line(mesh: Mesh, weights: tuple[float, float, float], budget: Budget, done: float) -> None:
    """With the `weights` of kernels.step_on_a_line. `done` is the part of the level that is behind it.

    A level reserves the work of the usual iterations. Those of a step that takes many more are counted here.
    """
    work = WORK_ON_A_LINE * mesh.u.size
    batch = max(int(_BATCH_WORK / work), _LEAST_BATCH)
    kernels.step_on_a_line(mesh.equation, *weights, batch)
    while mesh.equation.outcome == kernels.PAUSED:
        budget.spend(batch * work)
        budget.tick(done)
        kernels.step_on_a_line(mesh.equation, *weights, batch)


class March:
    def __init__(self, mesh: Mesh, plan: Plan, survey: Survey, slices: Slices | None, budget: Budget) -> None:
        self._mesh, self._plan, self._survey, self._slices, self._budget = mesh, plan, survey, slices, budget
        self._stretches = _stretches(plan, mesh.resolution)
        self.steps = sum(len(stretch.times) - 1 for stretch in self._stretches)
        mesh.u[...] = mesh.terminal_value(plan.follows_kinks[0])
        self._first_sizes = self._sizes()
        set_tolerance(mesh, plan, self.steps)
        mesh.equation.follows_time = 1
        self.contact: contact.Look | None = None  # the worst of the looks at a free boundary after time 0

    @property
    def later_steps(self) -> set[int]:
        """Those after which a free boundary is worth a look."""
        if not self._mesh.problem.has_standing_obstacles:
            return set()
        return contact.later_steps([first + len(times) - 1 for times, first in self._stretches])

    def run(self, is_pilot: bool, contact_steps: set[int]) -> None:
        mesh, problem, slices = self._mesh, self._mesh.problem, self._slices
        looks = {*np.linspace(0, self.steps, _PILOTS_LOOKS if is_pilot else _LOOKS).astype(int).tolist(), 1}
        if mesh.resolution == JUDGES_FROM:  # one cheap level looks in every stretch, for a brief lapse
            looks |= {first + len(times) // 2 for times, first in self._stretches} | {
                *range(0, self.steps, 1 + self.steps // _PILOTS_LOOKS)
            }
        mesh.block.time = problem.T * (1 - _INSIDE)
        for _ in range(min(problem.d, 2)):  # the second knows the signs of the mixed terms
            kernels.linearise(mesh.equation, 1)
        self._survey.look(problem.T)
        moving_bounds = problem.structure.uses_time and bool(problem.features)
        kinked_at, damped = 0, _DAMPED if problem.structure.singularities or problem.features else 0
        for times, first_step in self._stretches:
            kinked_at = first_step if times[0] in problem.schedule.dates else kinked_at
            kept, last = (
                steps_to_keep(times, problem.schedule, mesh.resolution, problem.d) if slices else set(),
                0.0,
            )
            if slices:
                slices.begin()
                slices.keep(times[0], mesh.u)
            for k, (later, earlier) in enumerate(itertools.pairwise(times.tolist()), 1):
                if moving_bounds:
                    mesh.set_bounds(earlier + _INSIDE * (later - earlier))
                self._step(later, earlier, last, (first_step + k - 1) / self.steps)
                is_smooth = first_step + k - kinked_at >= damped and not self._plan.keeps_overshoots
                last = (later - earlier) * is_smooth
                if first_step + k in looks:
                    self._survey.look(earlier)
                if first_step + k in contact_steps:
                    self._look_at_contact(first_step + k)
                if slices and k in kept:
                    slices.keep(earlier, mesh.u)
                if not k % 32:
                    self._budget.tick((first_step + k) / self.steps)
            if times[-1] and times[-1] in problem.schedule.dates:
                mesh.u[...] = np.clip(mesh.u, *mesh.bounds(times[-1], True))

    @functools.cached_property
    def _chance(self) -> Array:
        return np.asarray(self._plan.chance(self._mesh) * self._survey.likely)

    def _look_at_contact(self, step: int) -> None:
        look = free_boundary.look_at(self._mesh, self._chance, step)
        if self.contact is None or look.error > self.contact.error:
            self.contact = look

    def _step(self, later: float, earlier: float, last: float, done: float) -> None:
        """On a line, by the backward formula of second order, or by Euler's if `last`, the step before, is 0.

        Only Euler's is monotone.
        """
        mesh, equation, h = self._mesh, self._mesh.equation, later - earlier
        if mesh.problem.d > 1:
            mesh.block.time = earlier + h / 2
            kernels.step_explicitly(equation, h)
        elif h:
            ratio, mesh.block.time = h / last if last else 0.0, earlier + _INSIDE * h
            older = ratio**2 / (1 + ratio)
            step_on_a_line(mesh, ((1 + ratio - older) / h, (1 + ratio) / h, -older / h), self._budget, done)
        if equation.outcome != kernels.FINE:
            if mesh.problem.d == 1:
                mesh.u[...] = mesh.view("last")[0]
            is_stiff = mesh.problem.d > 1 and equation.outcome == kernels.TOO_FAST
            growth = float((self._sizes() / self._first_sizes).max())
            excess = _MARGIN * h * equation.stiffest if is_stiff else 2.0
            raise Failure(equation.outcome, later, mesh.place(equation.failed_at), growth, excess)

    def _sizes(self) -> Array:
        """Of u, and of its rise over a cell, where X is likely to be."""
        u, likely = self._mesh.u, self._survey.likely
        rises = max(np.abs(np.gradient(u, axis=i))[likely].max(initial=0.0) for i in range(u.ndim))
        size = np.abs(u[likely]).max(initial=0.0) + self._plan.options.atol
        return np.array([size, rises or math.inf])
