"""What the grid method's explicit and implicit schemes share: where their nodes fall."""

from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.level.setup import WORK_PER_SWEEP
from symbsde.grid.fused.plan.plan import Plan
from symbsde.grid.fused.plan.rates import sample_rates
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_MOST_DECAY = 40.0  # beyond exp(-40), a decay has nothing left to get right
# To expect of implicit steps before they have a plan.
_WORK_OF_PLANNING = 2.5e-3
_WORK_OF_A_FIELD = 3e-4  # more for each sensitivity, which has no adjoint to share under them
_SWEEPS_IN_A_STEP = 14
_SCALES_ALONG_AN_AXIS = 5.5


def work_of_implicit_steps(problem: Problem, options: Options, resolution: float) -> float:
    """Guess it from the resolution that explicit steps expect to need. In one state it is mostly planning."""
    d, resolution = problem.d, graded_resolution_factor(problem) * resolution
    sweeps = _SWEEPS_IN_A_STEP * resolution**2 * (_SCALES_ALONG_AN_AXIS * resolution) ** d if d > 1 else 0.0
    return _WORK_OF_PLANNING + _WORK_OF_A_FIELD * len(options.sensitivities) + sweeps * WORK_PER_SWEEP[d]


def graded_resolution_factor(problem: Problem) -> float:
    """How much more resolution graded nodes usually need than even ones (empirical).

    On a gentle problem their long cells and steps err more. With three states, tolerances are too loose for
    that to show, unless the coefficients are constant.
    """
    return 1.0 if problem.d > 2 and not problem.structure.constant_coefficients else 1.5


class GridRule(StepRule):
    """`decay` is T times the fastest -df/dy, and `growth` the exponent that the steps must follow."""

    name, keeps_breakpoints = "grid", True

    def __init__(self, dynamics: Dynamics, plan: Plan, options: Options, caution: float) -> None:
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
        straddled = self.plan.alignment.straddled
        through = [node + (i in straddled) * spacing[i] / 2 for i, node in enumerate(self._through)]
        return Mesh(self.plan, spacing, through)
