"""The fused operator's far field: see grid/error/far_field.py. open_faces.py bounds it or measures it.

The thresholds are empirical.
"""

import math
from collections.abc import Sequence

import numpy as np

from symbsde.grid.error.far_field import RECENT, SHARE, FarField, Measurement, faithful_to_the_tails
from symbsde.grid.fused.error import open_faces
from symbsde.grid.fused.runner import FusedLevel, Runner
from symbsde.interface.functions import Array
from symbsde.solve.values import Values

_ROUNDING = 50  # an effect below so many times a level's rounding is only that rounding, scaled up
_CAP_BINDS = 0.5  # a cap on z may bind unless the terminal value's z is below this share of it
# A faithful level is measured once the discretisation error is below so many tolerances:
_NEARLY = 30  # if that is cheap; beside a greater error, the far field's is nothing
_FAINT = 0.1  # if it is dear; beside an error this small, even what a coarser level understates matters
_NEGLIGIBLE = 0.03  # of the tolerance: a bound that is this small is not worth a run to sharpen
_FALLS = 3  # an effect that falls by this factor from level to level is left to refinement
# Where paths fall to 0, the slope's floor is dropped once the domain has been enlarged by so many deviations.
# The other faces are then further than their floor asks.
_WIDENED = 0.75


class FusedFarField(FarField[FusedLevel]):
    """Each of its measurements is a bound, the greatest of several changes."""

    order = None

    def __init__(self, runner: Runner) -> None:
        problem, plan = runner.rule.problem, runner.rule.plan
        super().__init__(problem, runner.rule.options)
        self._runner, self._plan = runner, plan
        varies = problem.structure.driver_uses_x or problem.schedule.events or problem.knots
        self._gaussian = problem.structure.constant_coefficients and not (varies or plan.heavy_tails)
        # On graded nodes, long cells and steps fatten a tail, so even the first level overstates it.
        self.faithful = 0 if plan.coarse_tails else faithful_to_the_tails(problem.d)
        # Moving the start by a deviation changes the chance of getting r deviations away by r times itself.
        self._steepness = plan.radius.deviations.max(axis=0) / plan.deviation
        if plan.neglected:
            gradient = plan.neglected * self._steepness
            self.neglected = Values(plan.neglected, gradient, self._hessian(gradient))
        self._unconfirmed = 0.0  # an excess that may have been only its level's own error

    def _hessian(self, gradient: Array) -> Array:
        """Return the effect on the Hessian that goes with this one on the gradient."""
        found = gradient[:, None] * self._steepness
        return np.asarray(np.maximum(found, found.T))

    def begin(self, levels: list[FusedLevel]) -> None:
        """Measure the latest level, if a narrow domain is likely or would be dear to discover later.

        It is also measured while an earlier effect awaits confirmation.
        """
        if self._unconfirmed or (not self._measurements and (self._problem.d > 1 or not self._gaussian)):
            self.measure(levels, len(levels) - 1)

    def _measurement(self, level: FusedLevel, latest: FusedLevel) -> Measurement:
        self._tolerance, self._cap = self._options.tolerance(latest.start.value), level.setup.cap
        terminal = self._runner.context.started.get(level.setup.mesh) if self._has_a_bound else None
        bound = math.inf if terminal is None else open_faces.bound(level.setup.mesh, terminal[0])
        if bound <= _NEGLIGIBLE * self._tolerance:
            change = Values(bound, bound * self._steepness)
        else:
            change = self._by_further_runs(level)
        change.hessian, noise = self._hessian(change.gradient), Values(_ROUNDING * latest.rounding)
        if wanted := self._options.sensitivities:
            sizes, radius = np.array([variation.size for variation in wanted]), self._plan.radius
            # A parameter that doubles is taken to move the data beyond the domain by a deviation.
            beyond = max(self._plan.neglected * radius.deviations.max(), radius.far_kinks)
            change.sensitivities = np.maximum(change.sensitivities, beyond / sizes)
            noise.sensitivities = noise.value / sizes
        return Measurement(level.resolution, [level.start.value], [change], [noise])

    @property
    def _has_a_bound(self) -> bool:
        """Whether open_faces.bound holds: X is a Brownian motion on a line, with a drift that is bounded."""
        problem, plan = self._problem, self._plan
        is_plain = not (problem.features or problem.structure.nonlinear_in_z or self._options.sensitivities)
        is_open = not any(end.closed for end in plan.boundaries[0])
        return self._gaussian and problem.d == 1 and is_plain and is_open and not plan.is_enlarged

    def _by_further_runs(self, level: FusedLevel) -> Values:
        # Paths that fall to 0 lie on a face however wide the domain is, and would feel a floor for ever.
        zero = self._runner.rule.falls_to_zero
        on_a_face = self._plan.radius.enlarged >= _WIDENED and bool(zero.axes)
        change = open_faces.measure(
            lambda setup: self._runner.run(setup).start,
            level.setup,
            level.start,
            self._tolerance,
            self._gaussian,
            not on_a_face,
        )
        change.value += zero.change_below_the_nodes() if on_a_face else 0.0
        return change

    def _judge_again(self, latest: FusedLevel) -> None:
        if not self._unconfirmed:
            self._judge(latest)

    def _verdict(self, excess: float) -> None:
        """On graded nodes an excess may be the level's own error.

        So the first waits for the next level, and so does each later one that has fallen enough.
        """
        is_measured = excess * SHARE * self._tolerance > self._plan.neglected
        if self._plan.coarse_tails and is_measured and 1 < excess < (self._unconfirmed or math.inf) / _FALLS:
            self._unconfirmed = excess
        else:
            super()._verdict(excess)
            self._unconfirmed = 0.0

    def _recent_enough(self, levels: Sequence[FusedLevel], mesh_in_tolerances: float) -> int:
        plan, structure = self._plan, self._problem.structure
        # A coarse level does not resolve fast growth far out, and so understates what it brings. Graded nodes
        # resolve it later.
        if plan.is_enlarged and mesh_in_tolerances < _NEARLY:
            return RECENT - 1 if plan.coarse_tails else RECENT
        # Under a cap that binds, the effective drift is greater on finer levels.
        may_bind = structure.driver_uses_x or plan.radius.linearisation.largest_z > _CAP_BINDS * self._cap
        return RECENT if structure.nonlinear_in_z and may_bind else 0

    def _can_wait(self, from_the_end: int, mesh_in_tolerances: float) -> bool:
        is_cheap = self._problem.d == 1 or from_the_end > 2
        return mesh_in_tolerances >= (_NEARLY if is_cheap else _FAINT)
