"""A scheme's estimates: plan, study, and start again more widely, finely or safely if need be."""

import math
from collections.abc import Iterator

from symbsde.errors import InstabilityError, ModelError
from symbsde.finite_differences.level.time_loop import Diverged
from symbsde.finite_differences.planning.plan import make_plan
from symbsde.finite_differences.study import explosion
from symbsde.finite_differences.study.far_field_watch import TooNarrow
from symbsde.finite_differences.study.refinement_study import RefinementStudy
from symbsde.finite_differences.study.report import report
from symbsde.finite_differences.study.runner import Runner, Unstable, run_stably
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# The truncation radius gains this many standard deviations, and the gain then doubles up to a limit.
_FIRST_WIDENING, _MOST_WIDENING = 0.75, 3000.0
_AIM = 1.2  # times the gain at which the effect, falling as it has, would just do
_MOST_FAILURES = 16  # by then the nodes are 16 times finer


def estimates(kind: type[Scheme], problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    form = kind.code(problem, options).form
    dynamics, widening, safety, coarsest = Dynamics(problem, form.logarithmic), 0.0, 1.0, 0
    plan, failures = make_plan(dynamics, form, options, widening), list[Diverged]()
    gain, excess = 0.0, 0.0  # of the last widening, and what led to it
    while True:
        scheme = kind(dynamics, plan, options, safety)
        scheme.check(budget)
        runner = Runner(scheme, budget)
        try:
            if options.steps is None:
                yield from RefinementStudy(runner, coarsest).estimates()
            else:
                yield report(
                    scheme, [run_stably(runner, scheme.on_partition(options.steps))], (0.0, 0.0), None
                )
            return
        except TooNarrow as narrow:
            # An effect that is falling is followed to where it will do, since nodes far out are stiff.
            needed = math.inf
            if 1 < narrow.excess < excess / 2:
                needed = _AIM * gain * math.log(narrow.excess) / math.log(excess / narrow.excess)
            gain, excess = max(_FIRST_WIDENING, min(widening, needed)), narrow.excess
            widening += gain
            if widening > _MOST_WIDENING:
                raise GiveUp(
                    "the edges of the widest domain are still felt at the start; loosen rtol"
                ) from None
            plan = make_plan(dynamics, form, options, widening)
        except ModelError as error:
            if not widening:
                raise
            raise GiveUp(
                f"the edges of the domain are felt at the start, and on a wider one {error}"
            ) from None
        except Unstable as failure:
            problem.check_driver()
            if options.steps is not None or scheme.most_safety == 1:  # the nodes are the user's choice
                if safety >= scheme.most_safety:
                    raise scheme.explain(runner.locate(failure.level, failure.where), budget) from None
                safety *= 2
                continue
            failures.append(runner.locate(failure.level, failure.where))
            _give_up_if_hopeless(scheme, failures)
            # A front needs finer nodes, and a rate that was underestimated shorter steps. They take turns.
            finer = len(failures) % 2 or safety >= scheme.most_safety
            coarsest, safety = (failure.resolution + 1, safety) if finer else (failure.resolution, 2 * safety)


def _give_up_if_hopeless(scheme: Scheme, failures: list[Diverged]) -> None:
    last = failures[-1]
    place = scheme.problem.model.describe(last.place, last.time)
    if explosion.is_confirmed(scheme, failures):
        message = f"the solution explodes near {place}, as finer nodes and shorter steps confirm; shorten T"
        raise InstabilityError(message, last.time, tuple(last.place.tolist()))
    if len(failures) >= _MOST_FAILURES:
        raise GiveUp(f"every level diverges near {place}; check that the model is defined and moderate there")
