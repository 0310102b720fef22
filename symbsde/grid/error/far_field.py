"""The far field: what cutting the domain off does to the answer, and whether the domain must widen.

Every level has the same open ends, so the differences between levels do not show their effect. It is measured
by running a level again with other ends, in whichever way is cheap for the operator. That costs more than the
level did, so it is done on a coarse one, and repeated on a finer one if

1. the solution has changed since, so that the effect was measured along another one;
2. the level was too coarse to be faithful to the tails of the law, which long cells thin; or
3. the last two measurements disagree, and the effect may matter beside the mesh's error.

An operator may add reasons of its own, or put off a measurement that is dear. The thresholds are empirical.
"""

import abc
import bisect
from collections.abc import Sequence
from typing import Generic, NamedTuple

import numpy as np

from symbsde.grid.error.settling import sensitivity_tolerances
from symbsde.grid.error.terms import FAR_FIELD, ErrorTerm
from symbsde.grid.level import OwnLevel
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

SHARE = 0.25  # of the tolerance, that the far field may take
_SOLUTION_MOVED = 0.05  # if Y0 has moved by this share, a nonlinear equation has another solution
RECENT = 3  # a stale measurement is repeated unless it was made on one of the last so many levels
_SETTLED = 1 / 3  # two measurements agree if they differ by less than this share of the later one
_MAY_GROW = 10.0  # an effect cannot matter if this multiple of it is still below the mesh's error
_FINER = 1.5  # a level that is to settle a disagreement is at least so many times finer than the last
# The least resolution on which the effect is measured truly. On coarser ones it is seen to be too small.
_FAITHFUL_IN_ONE_STATE = 8
_FAITHFUL_IN_SEVERAL = 6  # where a level costs far more


def faithful_to_the_tails(states: int) -> int:
    return _FAITHFUL_IN_ONE_STATE if states == 1 else _FAITHFUL_IN_SEVERAL


class TooNarrow(Exception):
    """The open ends of the domain change the answer by `excess` times as much as they may."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


class Measurement(NamedTuple):
    """What the open ends do to the start on one level. Each sequence is by component."""

    resolution: int
    y0: Sequence[float]  # the level's own
    changes: Sequence[Values]  # with a safety factor; and with their signs, if those are known
    noises: Sequence[Values]  # below which a change of the value or of a sensitivity means nothing


class FarField(abc.ABC, Generic[OwnLevel]):
    """Keeps the effect of one domain's open ends up to date. `levels` are the study's so far.

    `review` and `measure` raise TooNarrow if the effect passes its share of the tolerance. Each kind of
    operator says how to measure it, in its own far_field.py.
    """

    order: int | None  # with which the measurements converge; None if each is only a bound, without a sign
    faithful: float  # the least resolution on which they are trusted
    neglected = Values(0.0)  # a bound on what the data beyond the ends add, which no measurement can see

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._measurements: list[Measurement] = []  # the last; and the one before, if they converge

    @abc.abstractmethod
    def _measurement(self, level: OwnLevel, latest: OwnLevel) -> Measurement:
        """Run the level again with other ends. The `latest` level has the best value of Y0."""

    def error(self, k: int) -> Values:
        """Return the error of component k at the start.

        The answer is extrapolated, so the last two measurements are extrapolated too. The greater counts.
        """
        fine = self._measurements[-1]
        if len(self._measurements) == 1 or self.order is None:
            return abs(fine.changes[k])
        coarse = self._measurements[0]
        weight = 1 / ((fine.resolution / coarse.resolution) ** self.order - 1)
        half = weight / 2 * (fine.changes[k] - coarse.changes[k])
        return abs(fine.changes[k] + half) + abs(half)  # this is max(|c|, |c + 2 half|)

    def term(self) -> ErrorTerm:
        errors, neglected = list(map(self.error, range(self._problem.model.n))), self.neglected
        if neglected.value:
            errors = [
                Values(
                    max(own.value, neglected.value),
                    own.gradient + neglected.gradient,
                    own.hessian + neglected.hessian,
                )
                for own in errors
            ]
        return ErrorTerm(
            FAR_FIELD,
            [own.value for own in errors],
            of_gradient=[own.gradient for own in errors],
            of_hessian=[own.hessian for own in errors],
        )

    def review(self, levels: Sequence[OwnLevel], errors: Sequence[float]) -> None:
        """Judge the effect by the latest tolerance, and measure it again if need be.

        `errors` are the mesh's, by component.
        """
        y0 = [own.values.value for own in levels[-1].at_the_start]
        mesh_in_tolerances = max(
            [error / (self._options.tolerance(y) or 1e-300) for y, error in zip(y0, errors, strict=True)]
        )
        if not self._measurements:
            self.measure(levels, _first_from(levels, self.faithful))
        elif all(error < abs(y) for y, error in zip(y0, errors, strict=True)):
            self._judge_again(levels[-1])
        self._repeat_if_stale(levels, y0, mesh_in_tolerances)
        self._repeat_if_too_coarse(levels, mesh_in_tolerances)
        if self._is_before(levels[-1]) and self._is_unsettled(errors):
            self.measure(levels, _first_from(levels, _FINER * self._measurements[-1].resolution))

    def _repeat_if_stale(
        self, levels: Sequence[OwnLevel], y0: Sequence[float], mesh_in_tolerances: float
    ) -> None:
        """While more levels are to come, the last but one is measured, so that it stays recent for longer."""
        recent = self._recent_enough(levels, mesh_in_tolerances) or (RECENT if self._has_moved(y0) else 0)
        if recent and self._is_before(levels[-recent]):
            self.measure(levels, len(levels) - (recent if mesh_in_tolerances < 1 else 2))

    def _repeat_if_too_coarse(self, levels: Sequence[OwnLevel], mesh_in_tolerances: float) -> None:
        number = _first_from(levels, self.faithful)
        if self._is_before(levels[number]) and not self._can_wait(len(levels) - number, mesh_in_tolerances):
            self.measure(levels, number)

    def measure(self, levels: Sequence[OwnLevel], number: int) -> None:
        """Measure the effect on the level with this index, and judge it."""
        earlier = self._measurements[-1:] if self.order else []
        self._measurements = [*earlier, self._measurement(levels[number], levels[-1])]
        self._judge(levels[-1])

    def _is_before(self, level: OwnLevel) -> bool:
        return self._measurements[-1].resolution < level.resolution

    def _has_moved(self, y0: Sequence[float]) -> bool:
        """Return whether the last measurement was made along another solution than the one with this Y0.

        Stationary problems are exempt. Widening cuts their outer cells anew, and on a fine level that change
        would be mistaken for the far field's.
        """
        return not (self._problem.structure.linear or self._problem.stationary) and any(
            abs(then - now) > _SOLUTION_MOVED * abs(now) + self._options.atol
            for then, now in zip(self._measurements[-1].y0, y0, strict=True)
        )

    def _is_unsettled(self, errors: Sequence[float]) -> bool:
        """Return whether the last two measurements disagree, for a component to which that may matter."""
        coarse, fine = self._measurements[0], self._measurements[-1]
        return coarse is not fine and any(
            abs(fine.changes[k].value - coarse.changes[k].value)
            > _SETTLED * abs(fine.changes[k].value) + fine.noises[k].value + coarse.noises[k].value
            and _MAY_GROW * self.error(k).value > error
            for k, error in enumerate(errors)
        )

    def _judge(self, latest: OwnLevel) -> None:
        """Give a verdict on the effect on Y0 or on a sensitivity, whichever takes most of its tolerance."""
        last, shares = self._measurements[-1], []
        for own, change, noise in zip(latest.at_the_start, last.changes, last.noises, strict=True):
            felt = max(abs(change.value), self.neglected.value) - noise.value
            shares.append(felt / (self._options.tolerance(own.values.value) + 1e-300))
            if self._options.sensitivities:
                allowed = sensitivity_tolerances(self._options, own.values)
                felt = np.abs(change.sensitivities) - noise.sensitivities
                shares += [part / most for part, most in zip(felt, allowed, strict=True) if most]
        self._verdict(max(shares) / SHARE)

    # An operator may know more of its own measurements, and override these.

    def _judge_again(self, latest: OwnLevel) -> None:
        self._judge(latest)

    def _verdict(self, excess: float) -> None:
        """Act on an effect that is `excess` times as great as it may be."""
        if not excess <= 1:
            raise TooNarrow(excess)

    def _recent_enough(self, levels: Sequence[OwnLevel], mesh_in_tolerances: float) -> int:
        """Return on how many of the last levels a measurement is still good, or 0 if none goes stale."""
        return 0

    def _can_wait(self, from_the_end: int, mesh_in_tolerances: float) -> bool:
        """Return whether measuring a faithful level, which is so many from the end, can be put off."""
        return False


def _first_from(levels: Sequence[OwnLevel], resolution: float) -> int:
    """Return the index of the first level that has at least this resolution, or else of the last."""
    return min(bisect.bisect_left([level.resolution for level in levels], resolution), len(levels) - 1)
