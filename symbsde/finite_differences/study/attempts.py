"""A scheme's estimates: plan, study, and start again more widely or more safely if the study asks for it."""

import math
from collections.abc import Iterator

from symbsde.finite_differences.planning.plan import make_plan
from symbsde.finite_differences.study.refinement_study import RefinementStudy, TooNarrow, Unstable, run_stably
from symbsde.finite_differences.study.report import report
from symbsde.finite_differences.study.runner import Runner
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.solve.budget import Budget
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# The truncation radius gains this many standard deviations, and the gain then doubles up to a limit.
_FIRST_WIDENING, _MOST_WIDENING = 0.75, 6.0
_WIDENING_HELPS = 0.7  # it goes on only while each time leaves at most this share of the edges' effect


def estimates(kind: type[Scheme], problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    form = kind.code(problem, options).form
    dynamics, widening, widen_below, safety = Dynamics(problem, form.logarithmic), 0.0, math.inf, 1.0
    plan = make_plan(dynamics, form, options, widening)
    while True:
        scheme = kind(dynamics, plan, options, safety)
        scheme.check(budget)
        runner = Runner(scheme, budget)
        try:
            if options.steps is None:
                yield from RefinementStudy(runner, widen_below).estimates()
            else:
                yield report(scheme, [run_stably(runner, scheme.on_partition(options.steps))], 0.0, None)
            return
        except TooNarrow as edges:
            widening += max(_FIRST_WIDENING, widening)
            widen_below = _WIDENING_HELPS * edges.felt if widening < _MOST_WIDENING else 0.0
            plan = make_plan(dynamics, form, options, widening)
        except Unstable as failure:
            problem.check_driver()
            if safety >= scheme.most_safety:
                raise scheme.explain(runner.locate(failure.level, failure.where), budget) from None
            safety *= 2
