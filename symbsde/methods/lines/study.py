"""Plan by a pilot, run ever finer levels, extrapolate each component, and add up its error.

    error = max(levels, narrow features, a step at the start or where X is reset, lost ripples)
            + free boundary + far field + the marks left out

The error of the levels includes the quadrature of the jumps, rounding, and what Newton's method leaves.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.finite_differences.local_polynomials import ExtrapolatedSlices
from symbsde.finite_differences.offsets import offsets_at, offsets_of
from symbsde.interface.functions import Array
from symbsde.methods.lines import level as levels
from symbsde.methods.lines import ripples
from symbsde.methods.lines.atoms import refuse_atoms_on_steps
from symbsde.methods.lines.data import as_declared
from symbsde.methods.lines.level import Level
from symbsde.methods.lines.march import Failure
from symbsde.methods.lines.narrow import narrow_features
from symbsde.methods.lines.order import regularity_of, stepped_axes
from symbsde.methods.lines.pilot import Pilot
from symbsde.methods.lines.plan import Plan, first_plan
from symbsde.methods.lines.sensitivities import Sensitivities
from symbsde.methods.lines.surface import jump_means, surface_of
from symbsde.methods.lines.timing import COARSEST
from symbsde.methods.lines.unseen import after_resets
from symbsde.solve import regularity
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY
from symbsde.solve.hessian_error import Judge, by_levels, hessian_error, roughness, with_sharp_kinks
from symbsde.solve.method import Estimate
from symbsde.solve.narrow.surface import WithNarrowPayments
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import Regularity
from symbsde.solve.richardson import ACROSS_A_CELL, KEPT, SLACK, SQUARED, Richardson, at_least, finer
from symbsde.solve.values import Values

_MOST_FAILURES, _FINER_AFTER = 7, 2
_ASTRAY = 1e3  # tolerances: a far field so large was measured on a level that had diverged
_CONFIRMING, _SAME_TIME = 3, 0.1  # failures in a row; and how closely, of the time from T, they must agree


def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    pilot = Pilot(first_plan(problem, options), budget)
    plan = pilot.plan
    coarsest = at_least(plan.fronts.resolution_on(plan.scales), COARSEST[problem.d > 1])
    failures = list[Failure]()
    refuse_atoms_on_steps(pilot.plan)
    while True:
        try:
            first, far_field = pilot.widen(pilot.first_level(coarsest))
            yield from _Study(pilot.plan, first, far_field, budget).estimates()
        except Failure as failure:
            failures.append(failure)
            _refuse_if_hopeless(problem, failures)
            pilot.plan = dataclasses.replace(pilot.plan, caution=2 * pilot.plan.caution)
            if len(failures) >= _FINER_AFTER:  # a front needs nodes too
                coarsest = finer(coarsest)


def _refuse_if_hopeless(problem: Problem, failures: list[Failure]) -> None:
    last, elapsed = failures[-1], [problem.T - one.t for one in failures[-_CONFIRMING:]]
    place = problem.model.describe(last.place, last.t)
    if len(failures) > _CONFIRMING and last.t and max(elapsed) - min(elapsed) < _SAME_TIME * max(elapsed):
        raise InstabilityError(
            f"no solution was found for a horizon beyond about {elapsed[-1]:.3g}: near {place} it explodes, "
            "or leaves the values for which the driver is defined, as shorter steps confirm; shorten T",
            last.t,
            tuple(last.place.tolist()),
        )
    if len(failures) == _MOST_FAILURES:
        raise GiveUp(
            f"its steps do not settle near {place}; check that the model is defined and moderate for the "
            "values that y, z and any integrals take there"
        )


class _Component(NamedTuple):
    start: Values
    theta: float
    error: float
    gradient_error: Array
    hessian_error: Array
    theta_error: float
    sensitivity_errors: Array
    interpolant: ExtrapolatedSlices | None
    settled: bool


def _of(values: Values, k: int) -> Values:
    return Values(values.value[k], values.gradient[k], values.hessian[k], values.sensitivities[k])


class _Study:
    def __init__(self, plan: Plan, first: Level, far_field: Values, budget: Budget) -> None:
        self._plan, self._problem, self._options = plan, plan.problem, plan.options
        self._far_field, self._budget, self._narrow = far_field, budget, narrow_features(plan, first.size)
        self._differences = Sensitivities(plan, first.resolution, budget)
        self._levels = [self._differences.added_to(first)]
        self._last_errors = np.full(plan.problem.model.n, math.inf)
        self._lengths = plan.first_sharpness * plan.scales * [c.dx_dw(c.start) for c in plan.coordinates]

    def estimates(self) -> Iterator[Estimate]:
        while True:
            level = levels.run(self._plan, finer(self._levels[-1].resolution), self._budget)
            self._levels.append(self._differences.added_to(level))
            if (np.abs(self._far_field.value) > _ASTRAY * self._options.tolerance(level.size)).any():
                raise Failure(0.0, self._problem.x0)  # the first level, which judged the domain, was far out
            if len(self._levels) > KEPT:
                self._levels[-1 - KEPT] = self._levels[-1 - KEPT]._replace(slices=[])
            if len(self._levels) >= MIN_LEVELS and not any(one.has_a_front for one in self._levels[-3:]):
                yield self._estimate()
                if (level.noise > self._options.tolerance(level.start.value)).any():
                    raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")

    def _estimate(self) -> Estimate:
        problem, plan, last = self._problem, self._plan, self._levels[-1]
        known, is_a_series = regularity_of(plan, self._levels[-3:])
        richardson = Richardson([level.resolution for level in self._levels], is_a_series)
        missed = [
            self._narrow.weight_missed(offsets_of(plan.coordinates, last.axes), last.start),
            last.roughness,
        ]
        missed += [ripples.lost(plan, last.axes, last.steps), after_resets(plan, last.axes)]
        unseen = np.nan_to_num(np.max(missed, axis=0), nan=math.inf, posinf=math.inf)
        parts = [self._component(k, richardson, known, unseen[k]) for k in range(problem.model.n)]

        def gathered(values: list[Array | float]) -> Array:
            return np.asarray(as_declared(problem, np.array(values)))[()]

        start = Values(
            *(
                gathered([getattr(part.start, field.name) for part in parts])
                for field in dataclasses.fields(Values)
            )
        )
        noise = np.abs(problem.functions.diffusion(np.float64(0.0), problem.x0))
        surfaces = [part.interpolant for part in parts if part.interpolant]
        error = gathered([part.error for part in parts])
        return Estimate(
            "lines",
            last.steps,
            start,
            error if problem.model.components else float(error),
            gathered(
                [
                    np.where(noise != 0, part.gradient_error[:, None] * noise, 0.0).sum(axis=0)
                    for part in parts
                ]
            ),
            all(part.settled for part in parts),
            sensitivity_errors=tuple(gathered([part.sensitivity_errors for part in parts]).T),
            interpolant=self._surface(surfaces),
            theta=gathered([part.theta for part in parts]),
            jump_means=functools.partial(jump_means, last.slices[len(parts) :]),
            gradient_error=gathered([part.gradient_error for part in parts]),
            hessian_error=gathered([part.hessian_error for part in parts]),
            theta_error=gathered([part.theta_error for part in parts]),
        )

    def _surface(self, components: list[ExtrapolatedSlices]) -> WithNarrowPayments | None:
        plan, last = self._plan, self._levels[-1]
        if (surface := surface_of(plan, components, last.resolution)) is None:
            return None
        nodes, locate = (
            offsets_of(plan.coordinates, last.axes),
            functools.partial(offsets_at, plan.coordinates),
        )
        return WithNarrowPayments(surface, self._narrow, nodes, locate)

    def _component(self, k: int, richardson: Richardson, known: Regularity, unseen: float) -> _Component:
        plan, options, last = self._plan, self._options, self._levels[-1]
        starts, far_field = [_of(level.start, k) for level in self._levels], _of(self._far_field, k)
        values = np.array([start.value for start in starts])
        of_levels, (before, weights) = richardson(values, last.noise[k], known)
        if of_levels == math.inf:  # levels that have stopped converging cast doubt on an earlier estimate too
            of_levels = self._last_errors[k] + STALLED_SAFETY * np.ptp(values[-MIN_LEVELS:])
        self._last_errors[k] = of_levels
        first, *rest = (float(w) * start for w, start in zip(weights[-KEPT:], starts[-KEPT:], strict=True))
        start, contact = sum(rest, first), last.contact[k]
        neglected = last.size[k] * sum(
            one.neglected * count for one, count in zip(plan.landings, plan.law.jumps, strict=True)
        )
        error = max(of_levels, unseen) + contact + abs(far_field.value) + neglected

        gradient_error = self._gradient_error(k, richardson, weights, known, error, unseen)
        start.sensitivities, sensitivity_errors = self._sensitivities(k, richardson, known, error)
        sizes = np.append(self._lengths, [one.size for one in options.sensitivities])
        slopes = np.append(start.gradient, start.sensitivities) * sizes
        errors = np.append(gradient_error, sensitivity_errors) * sizes
        settled = bool((errors <= SLACK * options.tolerance(abs(start.value) + np.abs(slopes))).all())
        interpolant = None
        if plan.region is not None:
            kept = [level.slices[k] for level in self._levels[-KEPT:]]
            interpolant = ExtrapolatedSlices(kept, before[-KEPT:], weights[-KEPT:])
            settled = settled and interpolant.has_settled(plan.region, plan.problem.T, options, start.value)
        judge = richardson.judge(weights, known.of_derivative().of_derivative())
        is_noiseless = np.isin(range(plan.problem.d), list(last.unresolved))
        is_noiseless &= bool(plan.problem.structure.singularities)
        of_gradient = with_sharp_kinks(gradient_error, error, self._lengths / last.resolution, is_noiseless)
        errors_so_far = Values(error, of_gradient, self._hessian_error(k, judge, start, of_gradient))
        theta = weights @ [level.theta[k] for level in self._levels]
        theta_error = self._theta_error(k, judge, theta, errors_so_far)
        return _Component(
            start, theta, error, of_gradient, errors_so_far.hessian, theta_error, sensitivity_errors,
            interpolant, settled,
        )  # fmt: skip

    def _hessian_error(self, k: int, judge: Judge, start: Values, gradient_error: Array) -> Array:
        last, lengths = self._levels[-1], self._lengths
        found = hessian_error(
            judge,
            np.array([level.start.hessian[k] for level in self._levels]),
            start.hessian,
            last.noise[k],
            lengths,
            np.outer(gradient_error, 1 / lengths),
        )
        found += roughness(last.axes, last.u[k], self._problem.x0) + np.abs(self._far_field.hessian[k])
        return found

    def _theta_error(self, k: int, judge: Judge, theta: float, errors: Values) -> float:
        """By its own levels; and at least what the other errors make of the terms of the equation."""
        problem, last, zero = self._problem, self._levels[-1], np.float64(0.0)
        thetas = np.array([level.theta[k] for level in self._levels])
        own = by_levels(judge, thetas, theta, last.noise[k] / problem.T)
        sigma, drift = (
            problem.functions.diffusion(zero, problem.x0),
            problem.functions.drift(zero, problem.x0),
        )
        weights, sizes = (
            np.abs(np.append(drift, sigma @ sigma.T / 2)),
            np.append(errors.gradient, errors.hessian),
        )
        return float(max(own, errors.value / problem.T + weights[weights > 0] @ sizes[weights > 0]))

    def _gradient_error(
        self, k: int, richardson: Richardson, weights: Array, known: Regularity, error: float, unseen: float
    ) -> Array:
        last, lengths = self._levels[-1], self._lengths
        of_levels = [
            richardson.error_under(weights, own, last.noise[k] / length, known.of_derivative())
            for own, length in zip(
                np.array([level.start.gradient[k] for level in self._levels]).T, lengths, strict=True
            )
        ]
        across = unseen + ACROSS_A_CELL * last.contact[k] * last.is_at_contact[k]
        found: Array = np.max([of_levels, error / lengths, across * last.resolution / lengths], axis=0)
        return found + np.abs(self._far_field.gradient[k])

    def _sensitivities(self, k: int, richardson: Richardson, known: Regularity, error: float) -> Array:
        """And their errors. Each is extrapolated by itself."""
        last, found = self._levels[-1], []
        strays = last.contact[k] or any(one.kind.code.bends for one in self._plan.landings)
        # A nudge takes no landing across such a step, so no level sees what moving it does.
        blind = math.inf if stepped_axes(self._plan, last.resolution) else 0.0
        known = regularity.STRAY_JUMPS if strays else known.of_derivative()
        for number, (variation, noise) in enumerate(
            zip(self._options.sensitivities, last.sensitivity_noise[k], strict=True)
        ):
            values = np.array([level.start.sensitivities[k, number] for level in self._levels])
            own, (_, weights) = richardson(values, noise, known)
            own = max(own, SQUARED * error / variation.size, blind) + last.sensitivity_contact[k, number]
            found.append((weights @ values, own + noise))
        return np.reshape(found, (-1, 2)).T
