"""Plan by a pilot, run ever finer levels, extrapolate, and add up the error.

    error = max(levels, narrow features and far peaks) + free boundary + far field + smeared kinks

The error of the levels includes rounding, and what Newton's method leaves.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from symbsde.finite_differences.local_polynomials import ExtrapolatedSlices
from symbsde.finite_differences.offsets import offsets_at, offsets_of
from symbsde.interface.functions import Array
from symbsde.methods.monotone import free_boundary
from symbsde.methods.monotone import level as levels
from symbsde.methods.monotone.level import Level
from symbsde.methods.monotone.march import Failure, least_density
from symbsde.methods.monotone.narrow import narrow_features
from symbsde.methods.monotone.order import regularity_of
from symbsde.methods.monotone.pilot import Pilot
from symbsde.methods.monotone.plan import COARSEST, Plan, first_plan
from symbsde.methods.monotone.smear import smear_error
from symbsde.methods.monotone.surface import surface_of
from symbsde.methods.monotone.troubles import Troubles, has_unresolved_front
from symbsde.methods.monotone.unseen import (
    chance_of_contact,
    sensitivity_error,
    standing_switch,
    switch_beside_a_barrier,
)
from symbsde.solve import regularity
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY
from symbsde.solve.hessian_error import hessian_error, roughness, with_sharp_kinks
from symbsde.solve.method import Estimate
from symbsde.solve.narrow.surface import WithNarrowPayments
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.richardson import ACROSS_A_CELL, KEPT, SLACK, SQUARED, Richardson, at_least, finer
from symbsde.solve.values import Values

_SHOWN = 3  # memories, for which paths follow a stationary solution


def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    plan, troubles = first_plan(problem, options), Troubles()
    coarsest = at_least(plan.fronts.resolution_on(plan.spread), COARSEST[problem.d > 1])
    pilot = Pilot(dataclasses.replace(plan, density=least_density(plan, 0.0)), budget)
    while True:
        try:
            first = pilot.first_level(coarsest)
            if problem.stationary:
                levels.check_other_guesses(first, budget)
                problem.show_until(_SHOWN * first.memory or 1.0)
            first, far_field = pilot.widen(first)
            yield from _Study(pilot.plan, first, far_field, budget).estimates()
        except Failure as failure:
            pilot.plan = troubles.after(failure, pilot.plan)
            if problem.stationary:  # it has no steps to shorten
                coarsest *= 2


class _Study:
    def __init__(self, plan: Plan, first: Level, far_field: Values, budget: Budget) -> None:
        self._plan, self._problem, self._options = plan, plan.problem, plan.options
        self._far_field, self._budget, self._last_error = far_field, budget, math.inf
        self._nudges = levels.nudges(first, plan, budget)
        self._levels = [levels.with_sensitivities(first, plan, budget, self._nudges)]
        size = np.abs(first.mesh.u[first.survey.likely]).max(initial=0.0)
        self._narrow = narrow_features(plan, first.memory or plan.problem.T, size)

    def estimates(self) -> Iterator[Estimate]:
        while True:
            last = self._levels[-1] = self._levels[-1]._replace(sensitivity_fields=(), later_contact=None)
            level = levels.run(self._plan, finer(last.mesh.resolution), self._budget, last)
            self._levels.append(levels.with_sensitivities(level, self._plan, self._budget, self._nudges))
            if len(self._levels) > KEPT:
                self._levels[-1 - KEPT] = self._levels[-1 - KEPT]._replace(slices=None)
            if len(self._levels) >= MIN_LEVELS and not has_unresolved_front(self._levels):
                yield self._estimate()
                if level.noise > self._options.tolerance(level.start.value):
                    raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")

    def _richardson(self) -> Richardson:
        """The added diffusion makes up the real one to a total that shrinks with the cell, so that while it
        binds, levels lead to the solution without the real one.
        """
        is_smooth = not (self._problem.structure.singularities or self._problem.features)
        resolutions = [level.mesh.resolution for level in self._levels]
        return Richardson(resolutions, is_smooth, self._levels[-1].survey.masked)

    def _estimate(self) -> Estimate:
        problem = self._problem
        plan = self._plan
        options = self._options
        last = self._levels[-1]
        known = regularity_of(self._plan, self._levels[-3:])
        starts = [level.start for level in self._levels]
        richardson = self._richardson()
        of_levels, weights = richardson(np.array([start.value for start in starts]), last.noise, known)
        if of_levels == math.inf:  # levels that have stopped converging cast doubt on an earlier estimate too
            of_levels = self._last_error + STALLED_SAFETY * np.ptp(
                [start.value for start in starts[-MIN_LEVELS:]]
            )
        self._last_error = of_levels
        first, *rest = (float(w) * start for w, start in zip(weights[1, -KEPT:], starts[-KEPT:], strict=True))
        start, contact = sum(rest, first), float(free_boundary.look_at(last.mesh, last.survey.likely).error)
        chance = chance_of_contact(last) if contact else 1.0
        contact = max(contact * chance, float(last.later_contact.error) if last.later_contact else 0.0)
        offsets = offsets_of(plan.gradings, last.mesh.axes)
        unseen = float(self._narrow.weight_missed(offsets, last.start))
        unseen += switch_beside_a_barrier(last) + sum(peak.unseen(offsets) for peak in plan.peaks)
        error = max(of_levels, unseen) + contact + abs(self._far_field.value)
        error += standing_switch(last, last.mesh.u) + smear_error(last.mesh, last.survey.flows, last.start)

        lengths = np.array(
            [grading.scale * grading.dx_dw(x) for grading, x in zip(plan.gradings, problem.x0, strict=True)]
        )
        cells, of_slopes = lengths / last.mesh.resolution, known.of_derivative()
        gradient_error = np.abs(self._far_field.gradient) + [
            max(
                richardson.error_under(weights[1], values, last.noise / length, of_slopes),
                error / length,
                unseen / cell,
                ACROSS_A_CELL * contact / cell * levels.is_at_contact(last),
            )
            for values, cell, length in zip(
                np.array([one.gradient for one in starts]).T, cells, lengths, strict=True
            )
        ]
        is_noiseless = last.survey.noiseless_at_the_start() & bool(problem.structure.singularities)
        of_gradient = with_sharp_kinks(gradient_error, error, cells, is_noiseless)
        of_hessian = hessian_error(
            richardson.judge(weights[1], of_slopes.of_derivative()),
            np.array([one.hessian for one in starts]),
            start.hessian,
            last.noise,
            lengths,
            np.outer(of_gradient, 1 / lengths),
        )
        of_hessian += roughness(last.mesh.axes, last.mesh.u, problem.x0) + np.abs(self._far_field.hessian)
        of_slopes = regularity.STRAY_JUMPS if contact else of_slopes
        sensitivity_errors = tuple(
            max(
                richardson.error_under(weights[1], values, noise, of_slopes),
                SQUARED * error / variation.size,
            )
            + noise
            + sensitivity_error(last, field, chance, later)
            for values, noise, field, later, variation in zip(
                np.array([one.sensitivities for one in starts]).T,
                last.sensitivity_noise.tolist(),
                last.sensitivity_fields,
                last.sensitivity_later,
                options.sensitivities,
                strict=True,
            )
        )
        settled = all(
            own * size <= SLACK * options.tolerance(abs(start.value) + abs(slope) * size)
            for own, slope, size in (
                *zip(gradient_error, start.gradient, lengths, strict=True),
                *zip(
                    sensitivity_errors,
                    start.sensitivities,
                    [one.size for one in options.sensitivities],
                    strict=True,
                ),
            )
        )
        interpolant = None
        if plan.region is not None:
            kept = [level.slices for level in self._levels[-KEPT:] if level.slices]
            extrapolated = ExtrapolatedSlices(kept, weights[0, -KEPT:], weights[1, -KEPT:])
            settled = settled and extrapolated.has_settled(plan.region, problem.T, options, start.value)
            interpolant = WithNarrowPayments(
                surface_of(plan, extrapolated, last.mesh.resolution),
                self._narrow,
                offsets_of(plan.gradings, last.mesh.axes),
                functools.partial(offsets_at, plan.gradings),
            )
        z_error = _z_error(problem, start, gradient_error, error)
        return Estimate(
            "monotone",
            last.steps,
            start,
            float(error),
            z_error,
            settled,
            sensitivity_errors=sensitivity_errors,
            interpolant=interpolant,
            gradient_error=of_gradient,
            hessian_error=of_hessian,
        ).overruled(problem, options)


def _z_error(problem: Problem, start: Values, gradient_error: Array, error: float) -> Array:
    """Z = Du sigma, and sigma may depend on y."""
    noise, *moved = (
        problem.functions.diffusion(np.float64(0.0), problem.x0, np.float64(start.value + k * error))
        for k in (0, -1, 1)
    )
    by_y = (
        np.fmax(*(np.abs(start.gradient @ (other - noise)) for other in moved))
        if error < math.inf
        else math.inf
    )
    found: Array = np.where(noise != 0, gradient_error[:, None] * np.abs(noise), 0.0).sum(axis=0) + by_y
    return found
