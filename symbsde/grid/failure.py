"""The two ways in which a refinement study is interrupted, and what repeated failures show."""

from typing import NoReturn

from symbsde.errors import InstabilityError
from symbsde.interface.functions import Array
from symbsde.solve.budget import GiveUp
from symbsde.solve.problem import Problem

CONFIRMING = 3  # this many failures in a row at about one time show that the solution explodes then
_SAME_TIME = 0.15  # how closely their times must agree, as a share of the time from T (empirical)


class Replanned(Exception):
    """A scheme has changed its plan, so the levels so far no longer count."""


class Failure(Exception):
    """A level has diverged, or its steps could not be solved, at the time t near the states `place`."""

    def __init__(self, t: float, place: Array, *, excess: float = 2.0, is_undefined: bool = False) -> None:
        """`excess` is the factor by which the steps seem too long.

        `is_undefined` says that the right-hand side F was not a number.
        """
        self.t, self.place, self.excess, self.is_undefined = t, place, excess, is_undefined
        self.growth = 0.0  # the factor by which u or its slope had grown by then, if that was measured

    def where(self, problem: Problem) -> str:
        return problem.model.describe(self.place, None if problem.stationary else self.t)

    def as_error(self, message: str) -> InstabilityError:
        return InstabilityError(message, self.t, tuple(self.place.tolist()))


class Failures:
    """The failures of one study. After each, the scheme has taken shorter steps or finer nodes."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.all = problem, list[Failure]()

    def add(self, failure: Failure) -> int:
        """Record a failure, and return how many there have been."""
        self.all.append(failure)
        return len(self.all)

    @property
    def agree_on_a_time(self) -> bool:
        """Whether the latest failures came at about one time. Unstable levels each fail at another."""
        elapsed = [self._problem.T - failure.t for failure in self.all[-CONFIRMING:]]
        return len(elapsed) == CONFIRMING and max(elapsed) - min(elapsed) <= _SAME_TIME * max(elapsed)

    def refuse_as_an_explosion(self) -> NoReturn:
        last = self.all[-1]
        raise last.as_error(
            f"no solution exists for a horizon beyond about {self._problem.T - last.t:.3g}: it explodes near "
            f"{last.where(self._problem)}, as levels with shorter steps confirm; shorten T"
        ) from None

    def give_up(self) -> NoReturn:
        last = self.all[-1]
        cause = "the equation is not a number" if last.is_undefined else "its steps do not settle"
        raise GiveUp(
            f"{cause} near {last.where(self._problem)}; check that the model is defined and moderate for the "
            "values that y, z, the derivatives of u and any integrals take there, beginning with the "
            "terminal value's"
        ) from None
