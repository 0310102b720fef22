"""Plan by a pilot, run ever finer levels, extrapolate, and add up the error.

    error = max(levels, narrow features) + free boundary + far field

The error of the levels includes rounding, and what Newton's method leaves.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from symbsde.errors import InstabilityError, ModelError
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.methods.monotone import level as levels
from symbsde.methods.monotone.level import Level
from symbsde.methods.monotone.march import Failure, least_density
from symbsde.methods.monotone.narrow import NarrowFeatures
from symbsde.methods.monotone.plan import Plan, first_plan
from symbsde.methods.monotone.reading import MonotoneInterpolant, probes
from symbsde.methods.monotone.troubles import Troubles, has_unresolved_front
from symbsde.solve import regularity
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS, extrapolate
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import Regularity
from symbsde.solve.values import Values

_PILOT, _MOST_PILOTS = (8, 4), 8  # its resolution on a line and in more states
_SECTIONS = 16  # over a stationary solution's memory
_KEPT = 4  # levels, whose slices the last two extrapolations use
_FAR_FIELD_SHARE, _FAR_FIELD_SAFETY = 0.25, 2.0  # of the tolerance; on what a domain twice as wide changes
_MOST_WIDENINGS, _LONGER_MEMORY = 6, 8.0  # the second: a factor for each, which no sure stopping would give
_SLACK = 20.0  # tolerances, relatively, to which the gradient and the sensitivities should settle

_SECOND_ORDER = Regularity(hidden_order=2, safety=0.02, expected=(2,))
_FIRST_ORDER = Regularity(hidden_order=1, safety=0.1, expected=(1, 2))


def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    plan, troubles, is_planned, coarsest = (
        first_plan(problem, options),
        Troubles(),
        False,
        _PILOT[problem.d > 1],
    )
    plan = dataclasses.replace(plan, density=least_density(plan, 0.0))
    pilots = itertools.count(1)
    while True:
        try:
            first = levels.run(plan, coarsest, budget, is_pilot=not is_planned)
            if not is_planned:
                better = _replanned(plan, first)
                is_planned = plan.is_confirmed_by(better) or next(pilots) == _MOST_PILOTS
                plan = (
                    dataclasses.replace(plan, density=max(plan.density, better.density))
                    if is_planned
                    else better
                )
                if not (is_planned and problem.stationary and options.region is None):
                    continue
            if problem.stationary:
                levels.check_other_guesses(first, budget)
                problem.show_until(3 * first.memory or 1.0)
            plan, first, far_field = _wide_enough(plan, first, budget)
            yield from _Study(plan, first, far_field, budget).estimates()
        except Failure as failure:
            plan, coarsest = troubles.after(failure, plan), coarsest * (1 + problem.stationary)


def _replanned(plan: Plan, pilot: Level) -> Plan:
    survey, sections = pilot.survey, pilot.survey.sections
    if plan.problem.stationary:
        sections = [
            sections[-1]._replace(t=t) for t in np.linspace(0.0, pilot.memory or 1.0, _SECTIONS).tolist()
        ]
    better = dataclasses.replace(plan, law=survey.law(sections))
    return dataclasses.replace(better, density=least_density(better, survey.growth))


def _wide_enough(plan: Plan, level: Level, budget: Budget) -> tuple[Plan, Level, Values]:
    """Widen the domain until doubling it again changes little. That change is returned too."""
    options, changes = plan.options, []
    for _ in range(_MOST_WIDENINGS):
        if all(layout.is_closed for layout in plan.layouts):
            return plan, level, 0.0 * level.start
        wider = plan.widened()
        other = levels.run(wider, level.mesh.resolution, budget)
        if other.memory > _LONGER_MEMORY * level.memory > 0:
            raise ModelError(
                "the stationary solution depends on the first guess: X may drift away for ever, with "
                "nothing to "
                "discount the terminal value; add a discount or a barrier, or give a finite T"
            )
        change = _FAR_FIELD_SAFETY * (other.start - level.start)
        felt = abs(change.value) - _FAR_FIELD_SAFETY * (other.noise + level.noise)
        if level.slices and other.slices and plan.region is not None:
            here, there = (
                one.at(*probes(plan.region, plan.problem.T), 0).value for one in (level.slices, other.slices)
            )
            size = np.maximum(np.abs(here), abs(level.start.value)) + level.mesh.equation.least_size
            felt = max(felt, float((np.abs(there - here) / size).max()) * abs(level.start.value) / 4)
        if any(layout.is_cut_short for layout in plan.layouts):
            break
        if felt <= _FAR_FIELD_SHARE * options.tolerance(level.start.value):
            return plan, level, change
        changes.append(abs(change.value))
        plan, level = wider, other
    if plan.problem.stationary and len(changes) > 1 and changes[-1] > 2 * changes[-2]:
        raise InstabilityError(
            "there is no stationary solution: Y grows without bound as the domain does; discount more, or "
            "give a finite T"
        )
    raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol")


def _finer(resolution: int) -> int:
    """4, 6, 8, 12, 16, ..."""
    return resolution * 4 // 3 if resolution % 3 == 0 else resolution * 3 // 2


class _Study:
    def __init__(self, plan: Plan, first: Level, far_field: Values, budget: Budget) -> None:
        self._plan, self._problem, self._options = plan, plan.problem, plan.options
        self._far_field, self._budget = far_field, budget
        self._levels = [levels.with_sensitivities(first, plan, budget)]
        self._narrow = NarrowFeatures(plan, first.memory or plan.problem.T)

    def estimates(self) -> Iterator[Estimate]:
        while True:
            last = self._levels[-1]
            level = levels.run(self._plan, _finer(last.mesh.resolution), self._budget, last)
            self._levels.append(levels.with_sensitivities(level, self._plan, self._budget))
            if len(self._levels) > _KEPT:
                self._levels[-1 - _KEPT] = self._levels[-1 - _KEPT]._replace(slices=None)
            if len(self._levels) >= MIN_LEVELS and not has_unresolved_front(self._levels):
                yield self._estimate()
                if level.noise > self._options.tolerance(level.start.value):
                    raise GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")

    def _regularity(self) -> Regularity:
        structure, (at_maturity, elsewhere), parts = (
            self._problem.structure,
            self._plan.follows_kinks,
            [_SECOND_ORDER],
        )
        if self._levels[-1].survey.wide_angles and self._plan.data_jump and self._problem.model.has_hessian:
            raise GiveUp(
                "the data jump, and the states are too closely correlated for the differences to stay "
                "monotone; "
                "smooth the jump, or take states along the principal axes"
            )
        parts += [_FIRST_ORDER] * any(level.survey.upwinded for level in self._levels[-3:])
        may_stay_sharp = (
            structure.singularities and self._problem.model.has_hessian and self._levels[-1].survey.degenerate
        )
        parts += [_FIRST_ORDER] * bool(self._plan.data_jump or may_stay_sharp)
        parts += [regularity.KINK_BETWEEN_NODES] * bool(self._problem.obstacles)
        for part in structure.singularities:
            if part.source is Source.TERMINAL and self._problem.stationary:
                continue
            on_nodes = (
                at_maturity
                if part.source is Source.TERMINAL
                else elsewhere and part.source is not Source.NONLINEARITY
            )
            if part.shape is Shape.JUMP:
                stray = (
                    regularity.JUMP_BETWEEN_NODES
                    if part.source is Source.TERMINAL
                    else regularity.STRAY_JUMPS
                )
                parts.append(_FIRST_ORDER if on_nodes else stray)
            elif part.source is Source.CONTACT:
                parts.append(_FIRST_ORDER if on_nodes else regularity.STRAY_JUMPS)
            elif on_nodes or part.source in (Source.TERMINAL, Source.NONLINEARITY):  # or averaged, or moving
                parts.append(regularity.KINKED)
            else:
                parts.append(regularity.KINK_BETWEEN_NODES)
        return regularity.worst(parts)

    def _is_smooth(self) -> bool:
        return not (self._problem.structure.singularities or self._problem.features)

    def _extrapolated(self, values: Array, noise: float, known: Regularity) -> tuple[float, Array]:
        """Its error, and the levels' weights in the estimate before the last and in the last.

        A smooth problem's error is a series in the spacing, so its second term can be removed too.
        """
        r, rows = [level.mesh.resolution for level in self._levels], np.eye(len(values))
        found = extrapolate(r, values.tolist(), noise, known)
        if found.order is None:
            return found.error, rows[-2:]
        rows = _richardson(rows, r, found.order)
        if self._is_smooth() and found.order in known.expected and len(rows) >= MIN_LEVELS:
            next_term = Regularity(found.order + 1, 0.3, expected=(found.order + 1, found.order + 2))
            r = np.sqrt(np.multiply(r[1:], r[:-1])).tolist()  # what is left falls as a power of these
            second = extrapolate(r, (rows @ values).tolist(), 3 * noise, next_term)
            if second.error < found.error:
                return second.error, (_richardson(rows, r, second.order) if second.order else rows)[-2:]
        return found.error, rows[-2:]

    def _own_error(self, values: Array, weights: Array, noise: float, known: Regularity) -> float:
        """Judged as Y0 is, plus the gap between its own extrapolation and the reported one."""
        error, own = self._extrapolated(values, noise, known)
        gap = abs(float((own[-1] - weights) @ values))
        return max(error, gap / 2) + gap

    def _estimate(self) -> Estimate:
        problem, plan, options, last, known = (
            self._problem,
            self._plan,
            self._options,
            self._levels[-1],
            self._regularity(),
        )
        starts = [level.start for level in self._levels]
        of_levels, weights = self._extrapolated(
            np.array([start.value for start in starts]), last.noise, known
        )
        first, *rest = (
            float(w) * start for w, start in zip(weights[1, -_KEPT:], starts[-_KEPT:], strict=True)
        )
        start, contact = sum(rest, first), levels.contact_error(last)
        unseen = self._narrow.weight_missed(
            last.mesh, float(np.abs(last.mesh.u[last.survey.likely]).max(initial=0.0))
        )
        error = max(of_levels, unseen) + contact + abs(self._far_field.value)

        lengths = np.array(
            [grading.scale * grading.dx_dw(x) for grading, x in zip(plan.gradings, problem.x0, strict=True)]
        )
        cells, of_slopes = lengths / last.mesh.resolution, known.of_derivative()
        gradient_error = np.abs(self._far_field.gradient) + [
            max(
                self._own_error(values, weights[1], last.noise / length, of_slopes),
                error / length,
                unseen / cell,
                4 * contact / cell * levels.is_at_contact(last),
            )
            for values, cell, length in zip(
                np.array([one.gradient for one in starts]).T, cells, lengths, strict=True
            )
        ]
        of_slopes = regularity.STRAY_JUMPS if contact else of_slopes
        sensitivity_errors = tuple(
            max(self._own_error(values, weights[1], noise, of_slopes), error / variation.size) + noise
            for values, noise, variation in zip(
                np.array([one.sensitivities for one in starts]).T,
                last.sensitivity_noise.tolist(),
                options.sensitivities,
                strict=True,
            )
        )
        settled = all(
            own * size <= _SLACK * options.tolerance(abs(start.value) + abs(slope) * size)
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
            kept = [level.slices for level in self._levels[-_KEPT:] if level.slices]
            interpolant = MonotoneInterpolant(
                plan.region,
                kept,
                (weights[0, -_KEPT:], weights[1, -_KEPT:]),
                options,
                abs(start.value),
                problem.horizon,
            )
            settled = settled and interpolant.has_settled(*probes(plan.region, problem.T))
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
        ).overruled(problem, options)


def _richardson(rows: Array, r: list[int], order: float) -> Array:
    better: Array = rows[1:] + np.diff(rows, axis=0) / ((np.array(r[1:]) / r[:-1]) ** order - 1)[:, None]
    return better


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
