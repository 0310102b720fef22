"""A scheme's estimates: plan, study, and start again more widely, finely or safely if need be."""

import math
from collections.abc import Iterator

from symbsde.errors import InstabilityError, ModelError
from symbsde.grid.fused.error import explosion
from symbsde.grid.fused.error.far_field_watch import TooNarrow
from symbsde.grid.fused.error.refinement_study import RefinementStudy
from symbsde.grid.fused.error.report import report
from symbsde.grid.fused.error.resolutions import Outlook
from symbsde.grid.fused.error.runner import Runner, Unstable, run_stably
from symbsde.grid.fused.error.scheme import Scheme
from symbsde.grid.fused.level.time_loop import Diverged
from symbsde.grid.fused.plan.domain import Domains
from symbsde.jit.ahead import compile_ahead
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# The domain's radius gains this many standard deviations, and then the total doubles, up to a limit.
_FIRST_WIDENING, _MOST_WIDENING = 0.75, 3000.0
_AIM = 1.2  # times the gain at which the effect, falling as it has, would just do
_MOST_FAILURES = 16  # by then the nodes are about fifty times finer


def estimates(kind: type[Scheme], problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    domains = Domains(Dynamics(problem, kind.code(problem, options).form.logarithmic), options)
    return (found for found in progress(kind, domains, options, budget) if isinstance(found, Estimate))


def progress(
    kind: type[Scheme], domains: Domains, options: Options, budget: Budget
) -> Iterator[Estimate | Outlook]:
    """Its estimates, and before each level of a study an outlook."""
    dynamics, problem, widening, caution = domains.dynamics, domains.dynamics.problem, _Widening(), _Caution()
    form = kind.code(problem, options).form
    if options.threads > 1:
        compile_ahead(*kind.loop_kernels(problem, options))
    plan = kind.make_plan(dynamics, form, domains.get(form, widening.total))
    while True:
        try:
            scheme = kind(dynamics, plan, options, caution.on_rates)
            scheme.check(budget)
            runner = Runner(scheme, budget)
            if options.steps is None:
                yield from RefinementStudy(runner, caution.coarsest).progress()
            else:
                result = run_stably(runner, scheme.on_partition(options.steps))
                yield report(scheme, [result], (0.0, 0.0), None)
            return
        except TooNarrow as narrow:
            widening.add_for(narrow.excess)
            plan = kind.make_plan(dynamics, form, domains.get(form, widening.total))
        except ModelError as error:
            if not widening.total:
                raise
            raise GiveUp(
                f"the edges of the domain are felt at the start, and on a wider one {error}"
            ) from None
        except Unstable as failure:
            problem.check_driver()
            caution.raise_after(failure, runner, budget)


class _Widening:
    """The standard deviations that are added to the domain's radius."""

    def __init__(self) -> None:
        self.total = 0.0
        self._gain, self._excess = 0.0, 0.0  # the last, and what led to it

    def add_for(self, excess: float) -> None:
        """An effect that is falling is followed to where it will just do, since nodes far out are stiff."""
        needed = math.inf
        if 1 < excess < self._excess / 2:
            needed = _AIM * self._gain * math.log(excess) / math.log(self._excess / excess)
        self._gain, self._excess = max(_FIRST_WIDENING, min(self.total, needed)), excess
        self.total += self._gain
        if self.total > _MOST_WIDENING:
            raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol") from None


class _Caution:
    """After a level diverges: the factor on the rates that limit the step, and the first resolution."""

    def __init__(self) -> None:
        self.on_rates, self.coarsest = 1.0, 0
        self._failures: list[Diverged] = []

    def raise_after(self, failure: Unstable, runner: Runner, budget: Budget) -> None:
        scheme = runner.scheme
        at_most = self.on_rates >= scheme.most_caution
        if scheme.options.steps is not None or scheme.most_caution == 1:  # the nodes are the user's choice
            if at_most:
                raise scheme.explain(runner.locate(failure.level, failure.where), budget) from None
            self.on_rates *= 2
            return
        self._failures.append(runner.locate(failure.level, failure.where))
        _give_up_if_hopeless(scheme, self._failures)
        # A front needs finer nodes, and a rate that was underestimated shorter steps. They take turns.
        if len(self._failures) % 2 or at_most:
            self.coarsest = failure.resolution + 1
        else:
            self.coarsest, self.on_rates = failure.resolution, 2 * self.on_rates


def _give_up_if_hopeless(scheme: Scheme, failures: list[Diverged]) -> None:
    last = failures[-1]
    place = scheme.problem.model.describe(last.place, last.time)
    if explosion.is_confirmed(scheme, failures):
        message = f"the solution explodes near {place}, as finer nodes and shorter steps confirm; shorten T"
        raise InstabilityError(message, last.time, tuple(last.place.tolist()))
    if len(failures) >= _MOST_FAILURES:
        raise GiveUp(f"every level diverges near {place}; check that the model is defined and moderate there")
