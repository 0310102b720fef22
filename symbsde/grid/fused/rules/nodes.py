"""What the grid method's explicit and implicit schemes share: where their nodes fall."""

from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import WORK_PER_SWEEP
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.grid.fused.plan.rates import sample_rates
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_MOST_DECAY = 40.0  # once u has decayed by exp(-40), the steps need not follow that decay any further
# An empirical model of the work of implicit steps, for use before they have a plan.
_WORK_OF_PLANNING = 2.5e-3
_WORK_OF_A_FIELD = 3e-4  # more for each sensitivity, since implicit steps have no adjoint
_SWEEPS_IN_A_STEP = 14  # explicit sweeps that cost as much as one step
_SCALES_ALONG_AN_AXIS = 5.5  # cells along each axis at resolution 1


def work_of_implicit_steps(problem: Problem, options: Options, resolution: float) -> float:
    """Return a guess at their work, from the resolution that explicit steps expect to need.

    In one state it is mostly the work of planning.
    """
    d, resolution = problem.d, graded_resolution_factor(problem) * resolution
    sweeps = _SWEEPS_IN_A_STEP * resolution**2 * (_SCALES_ALONG_AN_AXIS * resolution) ** d if d > 1 else 0.0
    return _WORK_OF_PLANNING + _WORK_OF_A_FIELD * len(options.sensitivities) + sweeps * WORK_PER_SWEEP[d]


def graded_resolution_factor(problem: Problem) -> float:
    """Return how many times more resolution graded nodes usually need than even ones (empirical).

    On a gentle problem their long cells and steps err more. With three states, tolerances are too loose for
    that to show, unless the coefficients are constant.
    """
    return 1.0 if problem.d > 2 and not problem.structure.constant_coefficients else 1.5


class GridRule(StepRule):
    """The base of both rules of method="grid".

    `decay` is T times the greatest -df/dy. `growth` is the exponent by which u may grow or decay over the
    horizon, which the steps must follow accurately.
    """

    name, keeps_breakpoints = "grid", True

    def __init__(self, dynamics: Dynamics, plan: FusedPlan, options: Options, caution: float) -> None:
        super().__init__(dynamics, plan, options, caution)
        T, linearisation = self.problem.T, plan.radius.linearisation
        self.rates = sample_rates(dynamics, plan, plan.scale / 2, not self.problem.structure.autonomous)
        # A node on a kink at every level makes the error regular.
        through = (
            dict(enumerate(plan.start.tolist())) | self.fine_survey.nearest_kinks() | plan.alignment.through
        )
        self._through = list(through.values())
        decay = T * max(-linearisation.least_rate, 0.0)
        self.decay = caution * decay
        self.growth = caution * (T * max(linearisation.greatest_rate, 0.0) + min(decay, _MOST_DECAY))

    def mesh(self, spacing: list[float]) -> Mesh:
        """Return a mesh with a node on a breakpoint, or else a kink, or else the start, along each axis.

        Along an axis that is `straddled`, the breakpoint lies midway between two nodes instead.
        """
        straddled = self.plan.alignment.straddled
        through = [node + spacing[i] / 2 if i in straddled else node for i, node in enumerate(self._through)]
        return Mesh(self.plan, spacing, through)
