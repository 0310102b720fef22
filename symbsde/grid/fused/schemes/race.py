"""Explicit steps on even nodes, or implicit steps on graded ones: whichever finishes with less work.

Before every level, each scheme's study says what it expects its finest level to cost. The one that expects
less is the favourite, and goes first. Expectations can be far out, so in a long solve the other gets a share
of the work too, and becomes the favourite if its estimates turn out better. One that fails drops out.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from symbsde.errors import SymbsdeError
from symbsde.grid.fused.error import attempts
from symbsde.grid.fused.error.resolutions import FIRST_ESTIMATE, Outlook
from symbsde.grid.fused.level.level import WORK_PER_SWEEP
from symbsde.grid.fused.plan.domain import Domains
from symbsde.grid.fused.schemes.explicit import ExplicitScheme
from symbsde.grid.fused.schemes.scheme import graded_handicap
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_SHARE = 1 / 5  # of the favourite's work, that the other may have
_LEAST_TRIAL = 0.01  # work: less would hardly reach an estimate, and the other's kernels may need compiling
_OUT = Outlook(math.inf, math.inf, math.inf)
# To expect of implicit steps before they have a plan: the work of making one, the sweeps that a step is
# worth, and the scales along an axis.
_PLANNING, _SWEEPS, _SCALES = 2.5e-3, 14, 5.5
_FOR_A_FIELD = 3e-4  # more for each sensitivity, which has no adjoint to share under them

Progress = Callable[[Domains, Options, Budget], Iterator[Estimate | Outlook]]


def explicit(domains: Domains, options: Options, budget: Budget) -> Iterator[Estimate | Outlook]:
    return attempts.progress(ExplicitScheme, domains, options, budget)


def implicit(domains: Domains, options: Options, budget: Budget) -> Iterator[Estimate | Outlook]:
    from symbsde.grid.fused.schemes.implicit import ImplicitScheme  # most solves never need it

    yield from attempts.progress(ImplicitScheme, domains, options, budget)


ENTRANTS: list[Progress] = [explicit, implicit]  # the first plans at once


class _Entrant:
    def __init__(self, progress: Progress, domains: Domains, options: Options, budget: Budget) -> None:
        self._progress, self._budget = progress(domains, options, budget), budget
        self._problem, self.spent = domains.dynamics.problem, 0.0
        self._sensitivities = len(options.sensitivities)
        self.outlook: Outlook | None = None  # until it has a plan
        self.latest: Estimate | None = None
        self._is_fresh = False  # whether `latest` is of its last level
        self.failure: Exception | None = None

    @property
    def error(self) -> float:
        return math.inf if self.latest is None or self.latest.error is None else self.latest.error

    def expected(self, resolution: float) -> float:
        """`resolution` is a rival's, to go by while it has no plan."""
        if self.outlook:
            return self.outlook.work
        d, resolution = self._problem.d, graded_handicap(self._problem) * resolution
        planning = _PLANNING + _FOR_A_FIELD * self._sensitivities
        return planning + (d > 1) * _SWEEPS * resolution**2 * (_SCALES * resolution) ** d * WORK_PER_SWEEP[d]

    @property
    def committed(self) -> float:
        """The work that it will have done after its next level."""
        return self.spent + (self.outlook.next_work if self.outlook else self.expected(FIRST_ESTIMATE))

    def advance(self) -> Estimate | None:
        before = self._budget.work
        try:
            found = next(self._progress, _OUT)
        except (GiveUp, SymbsdeError) as failure:
            self.failure, found = failure, _OUT
        self.spent += self._budget.work - before
        if isinstance(found, Outlook):
            # Two outlooks with no estimate between them: the study has started again, or lost its bound.
            self.latest = self.latest if self._is_fresh or found is _OUT else None
            self.outlook, self._is_fresh = found, False
            return None
        self.latest, self._is_fresh = found if found.is_finite else None, True
        return found


def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    if options.steps is not None or options.zeta is not None:  # even steps or nodes were asked for
        yield from attempts.estimates(ExplicitScheme, problem, options, budget)
        return
    domains = Domains(Dynamics(problem, problem.structure.logarithmic), options)
    entrants = [_Entrant(progress, domains, options, budget) for progress in ENTRANTS]
    favourite, was_contradicted = entrants[0], False
    while running := [entrant for entrant in entrants if entrant.outlook is not _OUT]:
        favourite = _favourite(running, favourite)
        share = _SHARE * favourite.committed
        turn = next((one for one in running if share > _LEAST_TRIAL and share > one.committed), favourite)
        while (found := turn.advance()) is not None:  # until its next outlook
            best, *rivals = sorted(entrants, key=lambda entrant: entrant.error)
            if turn.latest is None:  # it is not finite
                yield found
            elif best.latest:
                agreed = _reconciled(best.latest, rivals)
                if best is turn or agreed.contradicted or was_contradicted:
                    yield agreed
                was_contradicted = agreed.contradicted
        # What is wrong with the model or the solution is so for both, and explicit steps locate it better.
        if turn is entrants[0] and isinstance(turn.failure, SymbsdeError):
            raise turn.failure
    if failure := min(entrants, key=lambda entrant: entrant.error).failure:
        raise GiveUp(str(failure))


def _favourite(running: list[_Entrant], last: _Entrant) -> _Entrant:
    """Once work has begun, a mere guess does not overtake: what slows one often slows the other."""
    if last not in running or last.outlook is None:
        return running[0]
    contenders = [last, *(entrant for entrant in running if entrant.latest or not last.spent)]
    resolution = last.outlook.resolution
    return min(contenders, key=lambda entrant: entrant.expected(resolution))


def _reconciled(found: Estimate, rivals: list[_Entrant]) -> Estimate:
    """If two estimates contradict each other, either may be the false one."""
    for rival in rivals:
        gap = abs(found.y0 - rival.latest.y0) if rival.latest else 0.0
        if gap > (found.error or 0.0) + rival.error:
            d = len(found.start.gradient)
            found = found._replace(
                error=gap + rival.error,
                error_parts={"schemes disagree": gap + rival.error},
                contradicted=True,
                z_error=None if found.z_error is None else found.z_error + math.inf,
                gradient_error=np.full(d, math.inf),
                hessian_error=np.full((d, d), math.inf),
                sensitivity_errors=(math.inf,) * len(found.sensitivity_errors),
            )
    return found
