"""When to measure the far field's effect in the course of a study, and whether it may stay."""

import bisect
import math

from symbsde.grid.fused.error import far_field
from symbsde.grid.fused.error.runner import LevelResult, Runner, Unstable
from symbsde.grid.fused.error.settling import sensitivity_tolerances
from symbsde.grid.fused.level.time_loop import Diverged
from symbsde.solve.values import Values

_ROUNDING = 50  # times a level's rounding: a smaller effect, as it is scaled up, is none
_CAP_BINDS = 0.5  # a cap on z may bind unless the terminal value's z is below this share of it
_SOLUTION_MOVED = 0.05  # of Y0: beyond it, the level that was measured on had another solution
# A coarser level understates the effect: its differences thin the law's tail, and the least width of its
# active region keeps the faces away at early times. By whether there is more than one state.
_FAITHFUL = (8, 6)
_FAINT = 0.1  # of the tolerance: beside an error this small, even what a coarser level understates matters
_FALLS = 3  # an effect that falls by this factor from level to level is left to refinement
_WIDENED = 0.75  # deviations: the other faces are then further than their floor asks
_NEARLY = 30  # times the tolerance: beside a greater error, the far field's is nothing


class TooNarrow(Exception):
    """The edges of the domain are felt at the start, `excess` times more than they may be."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


class FarFieldWatch:
    """Raises TooNarrow if the effect passes its share of the tolerance. `results` are the study's so far."""

    change: Values

    def __init__(self, runner: Runner) -> None:
        self._runner, self._scheme, problem = runner, runner.scheme, runner.scheme.problem
        varies = problem.structure.driver_uses_x or problem.schedule.events or problem.knots
        self._gaussian = problem.structure.constant_coefficients and not (
            varies or runner.scheme.plan.heavy_tails
        )
        self._measured_on = -1
        self._doubt = 0.0  # an effect that was too large, but may have been only that level's own error

    def begin(self, results: list[LevelResult]) -> None:
        """Where levels are dear, a domain that is too narrow is best found on a coarse one."""
        if self._doubt or (self._measured_on < 0 and (self._scheme.problem.d > 1 or not self._gaussian)):
            self._measure(results, len(results) - 1)

    def review(self, resolutions: list[int], results: list[LevelResult], error: float) -> None:
        """The tolerance, and the solution along which it was measured, may have changed since."""
        problem, plan, structure = self._scheme.problem, self._scheme.plan, self._scheme.problem.structure
        levels, now = len(results), results[-1].start.value
        faithful = min(bisect.bisect_left(resolutions, _FAITHFUL[problem.d > 1]), levels - 1)
        faithful *= not plan.coarse_tails  # long cells and steps fatten a tail, and so overstate it
        if self._measured_on < 0:
            self._measure(results, faithful)
        measured = results[self._measured_on]
        tolerance = self._scheme.options.tolerance(now)
        if error < abs(now) and not self._doubt:
            self._judge(results[-1], tolerance)
        # Under a cap that binds, the effective drift is greater on finer levels.
        steep = (
            structure.driver_uses_x or plan.radius.linearisation.largest_z > _CAP_BINDS * measured.level.cap
        )
        moved = not structure.linear and abs(measured.start.value - now) > _SOLUTION_MOVED * abs(now)
        # A coarse level does not resolve fast growth far out, and so understates what it brings.
        growing = far_field.is_demanding(plan) and error < _NEARLY * tolerance
        behind = 2 if growing and plan.coarse_tails else 3  # graded nodes resolve it later still
        if ((structure.nonlinear_in_z and steep) or moved or growing) and self._measured_on < levels - behind:
            self._measure(results, levels - behind if error < tolerance else levels - 2)
        cheap = problem.d == 1 or faithful < levels - 2
        if self._measured_on < faithful and error < (_NEARLY if cheap else _FAINT) * tolerance:
            self._measure(results, faithful)

    def _measure(self, results: list[LevelResult], number: int) -> None:
        result, tolerance = results[number], self._scheme.options.tolerance(results[-1].start.value)
        # Paths that fall to 0 lie on a face however wide the domain is, and would feel a floor for ever.
        atoms = self._scheme.atoms
        on_a_face = self._scheme.plan.radius.enlarged >= _WIDENED and bool(atoms.falling_to_zero)
        try:
            self.change = far_field.measure(
                lambda level: self._runner.run(level).start,
                result.level,
                result.start,
                tolerance,
                self._gaussian,
                not on_a_face,
            )
        except Diverged as where:
            raise Unstable(result.level, where) from None
        self.change.value += atoms.change_below_the_nodes() if on_a_face else 0.0
        self._measured_on = number
        self._judge(result, tolerance)

    def _judge(self, result: LevelResult, tolerance: float) -> None:
        """By the effect on Y0, or on a sensitivity where that takes more of what it is allowed."""
        scheme, change = self._scheme, self.change
        allowed = sensitivity_tolerances(scheme.options, result.start)
        parts = [
            tolerance * part / most for part, most in zip(change.sensitivities, allowed, strict=True) if most
        ]
        felt = max([abs(change.value), scheme.plan.neglected, *parts]) - _ROUNDING * result.rounding
        if felt <= far_field.SHARE * tolerance:
            self._doubt = 0.0
        elif (
            scheme.plan.coarse_tails
            and felt > scheme.plan.neglected
            and felt < (self._doubt or math.inf) / _FALLS
        ):
            self._doubt = felt
        else:
            raise TooNarrow(felt / (far_field.SHARE * tolerance + 1e-300))
