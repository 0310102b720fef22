"""Run the studies of several schemes, so that whichever needs less work finishes.

Before every level, each scheme's study says what it expects its finest level to cost. The one that expects
less is the favourite, and goes first. Expectations can be far out, so in a long solve the other gets a share
of the work too, and becomes the favourite if its estimates turn out better. One that fails drops out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symbsde.errors import SymbsdeError
from symbsde.grid.resolutions import FIRST_ESTIMATE
from symbsde.grid.scheme import Outlook
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate

_SHARE = 1 / 5  # of the favourite's work, that the other scheme may have (empirical)
# The other scheme runs only once its share passes this much work. Less would hardly reach an estimate, and
# its kernels may need compiling.
_LEAST_TRIAL = 0.01
_OUT = Outlook(0, math.inf, math.inf, math.inf)  # the outlook of a scheme that has dropped out


class Candidate(NamedTuple):
    """A scheme that may solve a problem. It makes no plan until its study is begun."""

    study: Callable[[], Iterator[Estimate | Outlook]]
    # The work to expect of it before it has a plan, if a rival expects to need this resolution.
    guess: Callable[[float], float] = lambda _: 0.0


class _Entrant:
    """A candidate in the race, with the state of its study."""

    def __init__(self, candidate: Candidate, budget: Budget) -> None:
        self._candidate, self._budget, self.spent = candidate, budget, 0.0
        self._progress: Iterator[Estimate | Outlook] | None = None
        self.outlook: Outlook | None = None  # until it has a plan
        self.latest: Estimate | None = None
        self._is_fresh = False  # whether `latest` is of its last level
        self.failure: Exception | None = None

    @property
    def error(self) -> float:
        return math.inf if self.latest is None or self.latest.error is None else self.latest.error

    def expected(self, resolution: float) -> float:
        """Return the work expected of its finest level. Without a plan, it goes by a rival's `resolution`."""
        return self.outlook.finest_work if self.outlook else self._candidate.guess(resolution)

    @property
    def committed(self) -> float:
        """The work that it will have done after its next level."""
        return self.spent + (self.outlook.work if self.outlook else self.expected(FIRST_ESTIMATE))

    def advance(self) -> Estimate | None:
        """Take its study one item further. Return that item if it is an estimate, and else None."""
        before = self._budget.work
        try:
            self._progress = self._progress or self._candidate.study()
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


def estimates(candidates: Sequence[Candidate], budget: Budget) -> Iterator[Estimate]:
    """Run the race, and yield the best estimate so far whenever it changes.

    The first candidate plans at once. If it finds fault with the model, that ends the race.
    """
    if len(candidates) == 1:
        yield from (found for found in candidates[0].study() if isinstance(found, Estimate))
        return
    entrants = [_Entrant(candidate, budget) for candidate in candidates]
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
        # What is wrong with the model or the solution is so for all.
        if turn is entrants[0] and isinstance(turn.failure, SymbsdeError):
            raise turn.failure
    if failure := min(entrants, key=lambda entrant: entrant.error).failure:
        raise GiveUp(str(failure))


def _favourite(running: list[_Entrant], last: _Entrant) -> _Entrant:
    """Return the entrant that expects the least work. `last` has been the favourite until now.

    Once `last` has done some work, only an entrant that has an estimate can overtake it. A mere guess does
    not, since what slows one scheme often slows the other.
    """
    if last not in running or last.outlook is None:
        return running[0]
    contenders = [last, *(entrant for entrant in running if entrant.latest or not last.spent)]
    resolution = last.outlook.finest
    return min(contenders, key=lambda entrant: entrant.expected(resolution))


def _reconciled(found: Estimate, rivals: list[_Entrant]) -> Estimate:
    """Return the estimate, with a wider error if a rival's contradicts it, since either may be false."""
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
