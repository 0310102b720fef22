"""Explicit steps on even nodes, or implicit steps on graded ones: whichever expects to finish with less work.

Each scheme's study says before every level what it expects its finest to cost, and the one that expects less
goes next. A study that stalls expects ever more, and so gives way. One that fails drops out.
"""

import math
from collections.abc import Iterator

from symbsde.errors import InstabilityError, ModelError
from symbsde.finite_differences.planning.domain import Domains
from symbsde.finite_differences.study import attempts
from symbsde.finite_differences.study.refinement_study import Outlook
from symbsde.methods.grid.explicit import ExplicitScheme
from symbsde.methods.grid.implicit import ImplicitScheme
from symbsde.methods.grid.scheme import GridScheme
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# Each scheme, with the work that it costs just to plan it and set up its first levels.
ENTRANTS: dict[type[GridScheme], float] = {ExplicitScheme: 0.0, ImplicitScheme: 4e-3}


class _Entrant:
    def __init__(self, progress: Iterator[Estimate | Outlook], setting_up: float) -> None:
        self.progress, self.setting_up, self.outlook = progress, setting_up, setting_up
        self.latest: Estimate | None = None
        self.failure: Exception | None = None

    @property
    def error(self) -> float:
        return math.inf if self.latest is None or self.latest.error is None else self.latest.error

    def advance(self) -> Estimate | None:
        try:
            found = next(self.progress)
        except (GiveUp, InstabilityError, ModelError) as failure:
            self.failure, self.outlook = failure, math.inf
        except StopIteration:
            self.outlook = math.inf
        else:
            if isinstance(found, Outlook):
                self.outlook, self.setting_up = (
                    found.work + self.setting_up,
                    self.setting_up * (self.latest is None),
                )
            elif found.is_finite:
                self.latest = found
            return found if isinstance(found, Estimate) else None
        return None


def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    if options.steps is not None or options.zeta is not None:  # even steps or nodes were asked for
        yield from attempts.estimates(ExplicitScheme, problem, options, budget)
        return
    domains = Domains(Dynamics(problem, problem.structure.logarithmic), options)
    entrants = [
        _Entrant(attempts.progress(kind, domains, options, budget), work) for kind, work in ENTRANTS.items()
    ]
    while (leader := min(entrants, key=lambda entrant: entrant.outlook)).outlook < math.inf:
        found = leader.advance()
        # What is wrong with the model or the solution is so for both, and explicit steps locate it better.
        if leader is entrants[0] and isinstance(leader.failure, InstabilityError | ModelError):
            raise leader.failure
        rivals = [entrant.latest for entrant in entrants if entrant is not leader and entrant.latest]
        if found and all((found.error or 0.0) <= (rival.error or 0.0) for rival in rivals):
            yield _reconciled(found, rivals)
    if failure := min(entrants, key=lambda entrant: entrant.error).failure:
        raise GiveUp(str(failure))


def _reconciled(found: Estimate, rivals: list[Estimate]) -> Estimate:
    """If two estimates contradict each other, either may be the false one."""
    for rival in rivals:
        gap, error, other = abs(found.y0 - rival.y0), found.error or 0.0, rival.error or 0.0
        if gap > error + other:
            found = found._replace(error=gap + other)
    return found
