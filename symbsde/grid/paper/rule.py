"""Definition 5.1 with nu = 1/2: three-point differences at a spacing of zeta sqrt(h).

With that spacing, (4.2) gives a node's two neighbours along axis i the weight sigma_i^2 / (2 zeta_i^2) each.
The node keeps the rest, so the step is monotone while the sum of sigma_i^2 / zeta_i^2 is at most 1.
"""

import math

import numpy as np

from symbsde.grid.fused.kernels.records import INSIDE, Stage
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import ExplicitStepper, Setup
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.fused.plan.rates import sample_rates
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.paper.within_step import WithinStep
from symbsde.interface.functions import Array
from symbsde.interface.kernels import Discretisation
from symbsde.jit.records import array_of
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.method import StepExpansions
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.regularity import Regularity

_KURTOSIS = 3  # zeta^2 = 3 sigma^2 gives the three points a Gaussian's fourth moment
_MARGIN = 1.2  # a safety factor on the greatest variance, which is only sampled
_COARSEST = 2  # the first resolution. There, a step may be as long as 1 / (the driver's fastest rate)
# A level at resolution r has density * r^2 steps.
_LEAST_DENSITY = 4.0  # empirical
_MOST_DENSITY = 1e9  # far past any budget; it keeps the density finite


class Connection(ExplicitStepper):
    """Definition 4.1 (ii): one sweep takes u-hat at t_i to Y-hat at t_(i-1), which is the next u-hat."""

    stage_count, buffers, alternates = 1, 2, True
    stages = array_of([Stage(out=1, old=0, weight=1.0, time=1 - INSIDE, reached=1.0)])


class PaperRule(StepRule):
    """Definition 5.1 as a step rule, with a zeta that it chooses unless the user has given one."""

    name, keeps_breakpoints = "paper", False
    # First order in h is second in the resolution. The nearest node of Lemma 5.1 hides a first-order term.
    regularity = Regularity(hidden_order=1, safety=0.15, expected=(2,))

    @staticmethod
    def code(problem: Problem, options: Options) -> Discretisation:
        code = problem.model.code.paper_declared if options.declared_coordinates else problem.model.code.paper
        assert code
        return code

    def __init__(self, dynamics: Dynamics, plan: FusedPlan, options: Options, caution: float) -> None:
        super().__init__(dynamics, plan, options, caution)
        T, linearisation = self.problem.T, plan.radius.linearisation
        # Nodes may move under the coefficients, so even an autonomous equation varies in time.
        self.rates = rates = sample_rates(dynamics, plan, plan.scale / 4, varies_in_time=True)
        self.zeta = self._stable_zeta() if options.zeta is None else options.zeta
        # The drift is followed exactly; only the driver's is differenced, which needs h drift^2 <= variance.
        by_drift = (rates.driver_drift**2 / np.maximum(rates.variance, 1e-300)).sum(axis=0).max()
        fastest = max(by_drift, abs(linearisation.least_rate), abs(linearisation.greatest_rate))
        for_resolution = (self.zeta**2 * T / plan.scale**2).max()
        self.density = math.ceil(
            min(max(_LEAST_DENSITY, T * fastest / _COARSEST**2, for_resolution), _MOST_DENSITY)
        )

    def _stable_zeta(self) -> Array:
        """Return, by axis, a zeta that keeps the step monotone.

        Along an axis without noise it is the plan's scale over sqrt(T).
        """
        stable = _MARGIN * self.problem.d * self.rates.variance.max(axis=1)
        squared = np.maximum(_KURTOSIS * self.rates.typical_variance, stable)
        zeta: Array = np.sqrt(np.maximum(squared, self.plan.scale**2 / self.problem.T) * self.caution)
        return zeta

    def at_resolution(self, resolution: int, until: float = 0.0) -> Setup:
        return self.on_times(*self.times(resolution, until=until))

    def on_times(self, times: Array, longest: float) -> Setup:
        """Return the set-up of step (0): the spacing is zeta |pi|^(1/2), with a node at the start."""
        mesh = Mesh(self.plan, (self.zeta * math.sqrt(longest)).tolist(), self.plan.start.tolist())
        return Setup(mesh, times, Connection(), self.cap(self.rates, mesh, len(times) - 1))

    def step_expansions(self, setup: Setup) -> StepExpansions:
        return StepExpansions(setup.times[::-1], WithinStep)
