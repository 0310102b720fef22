"""When to measure the far field's effect in the course of a study, and whether the domain must widen.

Each measurement costs further runs of a level, so it is made on a coarse one, and repeated on a finer one
only if there is reason to think that it was too small. The thresholds are empirical.
"""

import bisect
import math

from symbsde.grid.error.settling import sensitivity_tolerances
from symbsde.grid.fused.error import far_field
from symbsde.grid.fused.runner import FusedLevel, Runner
from symbsde.grid.resolutions import faithful_to_the_tails
from symbsde.solve.values import Values

_ROUNDING = 50  # an effect below so many times a level's rounding is only that rounding, scaled up
_CAP_BINDS = 0.5  # a cap on z may bind unless the terminal value's z is below this share of it
_SOLUTION_MOVED = 0.05  # if Y0 has moved by this share since, the effect was measured along another solution
# The measurement is repeated on a faithful level once the discretisation error is below so many tolerances:
_NEARLY = 30  # if that is cheap; beside a greater error, the far field's is nothing
_FAINT = 0.1  # if it is dear; beside an error this small, even what a coarser level understates matters
_FALLS = 3  # an effect that falls by this factor from level to level is left to refinement
# Where paths fall to 0, the slope's floor is dropped once the domain has been enlarged by so many deviations.
# The other faces are then further than their floor asks.
_WIDENED = 0.75


class TooNarrow(Exception):
    """The open ends of the domain change Y0 by `excess` times as much as they may."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


class FarFieldMonitor:
    """Keeps the far field's measured effect, `change`, up to date. `levels` are the study's so far.

    Its methods raise TooNarrow if the effect passes its share of the tolerance.
    """

    change: Values

    def __init__(self, runner: Runner) -> None:
        self._runner, self._rule, problem = runner, runner.rule, runner.rule.problem
        varies = problem.structure.driver_uses_x or problem.schedule.events or problem.knots
        self._gaussian = problem.structure.constant_coefficients and not (
            varies or runner.rule.plan.heavy_tails
        )
        self._measured_on = -1  # the index of the level that was last measured, if any
        self._unconfirmed = 0.0  # an effect that was too large, but may have been only that level's own error

    def begin(self, levels: list[FusedLevel]) -> None:
        """Measure the latest level, if a narrow domain is likely or would be dear to discover later.

        It is also measured while an earlier effect awaits confirmation.
        """
        if self._unconfirmed or (self._measured_on < 0 and (self._rule.problem.d > 1 or not self._gaussian)):
            self._measure(levels, len(levels) - 1)

    def review(self, levels: list[FusedLevel], error: float) -> None:
        """Judge the effect again, and measure it again if need be. `error` is the discretisation error.

        The tolerance, and the solution along which the effect was measured, may have changed since.
        """
        problem, plan, structure = self._rule.problem, self._rule.plan, self._rule.problem.structure
        count, now = len(levels), levels[-1].start.value
        resolutions = [level.resolution for level in levels]
        if plan.coarse_tails:  # long cells and steps fatten a tail, so even the first level overstates it
            faithful = 0
        else:
            faithful = min(bisect.bisect_left(resolutions, faithful_to_the_tails(problem.d)), count - 1)
        if self._measured_on < 0:
            self._measure(levels, faithful)
        measured = levels[self._measured_on]
        tolerance = self._rule.options.tolerance(now)
        if error < abs(now) and not self._unconfirmed:
            self._judge(levels[-1], tolerance)
        # Under a cap that binds, the effective drift is greater on finer levels.
        steep = (
            structure.driver_uses_x or plan.radius.linearisation.largest_z > _CAP_BINDS * measured.setup.cap
        )
        moved = not structure.linear and abs(measured.start.value - now) > _SOLUTION_MOVED * abs(now)
        # A coarse level does not resolve fast growth far out, and so understates what it brings.
        growing = plan.is_enlarged and error < _NEARLY * tolerance
        # A measurement is stale unless it is on the last so many levels. Graded nodes resolve growth later.
        behind = 2 if growing and plan.coarse_tails else 3
        if ((structure.nonlinear_in_z and steep) or moved or growing) and self._measured_on < count - behind:
            self._measure(levels, count - behind if error < tolerance else count - 2)
        cheap = problem.d == 1 or faithful < count - 2
        if self._measured_on < faithful and error < (_NEARLY if cheap else _FAINT) * tolerance:
            self._measure(levels, faithful)

    def _measure(self, levels: list[FusedLevel], number: int) -> None:
        """Measure the effect on the level with this index, and judge it."""
        level, tolerance = levels[number], self._rule.options.tolerance(levels[-1].start.value)
        # Paths that fall to 0 lie on a face however wide the domain is, and would feel a floor for ever.
        zero = self._rule.falls_to_zero
        on_a_face = self._rule.plan.radius.enlarged >= _WIDENED and bool(zero.axes)
        self.change = far_field.measure(
            lambda setup: self._runner.run(setup).start,
            level.setup,
            level.start,
            tolerance,
            self._gaussian,
            not on_a_face,
        )
        self.change.value += zero.change_below_the_nodes() if on_a_face else 0.0
        self._measured_on = number
        self._judge(level, tolerance)

    def _judge(self, level: FusedLevel, tolerance: float) -> None:
        """Raise TooNarrow if the effect on Y0, or on a sensitivity, takes too much of its tolerance.

        On graded nodes an effect that is falling may be the level's own error, and waits for the next level.
        """
        rule, change = self._rule, self.change
        allowed = sensitivity_tolerances(rule.options, level.start)
        parts = [
            tolerance * part / most for part, most in zip(change.sensitivities, allowed, strict=True) if most
        ]
        felt = max([abs(change.value), rule.plan.neglected, *parts]) - _ROUNDING * level.rounding
        if felt <= far_field.SHARE * tolerance:
            self._unconfirmed = 0.0
        elif (
            rule.plan.coarse_tails
            and felt > rule.plan.neglected
            and felt < (self._unconfirmed or math.inf) / _FALLS
        ):
            self._unconfirmed = felt
        else:
            raise TooNarrow(felt / (far_field.SHARE * tolerance + 1e-300))
