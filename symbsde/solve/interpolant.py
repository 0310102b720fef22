"""What a method keeps of u on a region, and what is read from it: values with their errors."""

import math
from typing import Any, NamedTuple, Protocol

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.options import Options
from symbsde.solve.values import Values

_SET_UP = 2e-3  # the work of preparing a level, however small it is


class Reading(NamedTuple):
    """At many points. The errors are those of the value and of each derivative that was read.

    They are NaN after a run on given steps, which has no estimate.
    """

    values: Values
    errors: Values


class ReadingBudget(Budget):
    """The work that may be spent on finer levels, for one call by the user.

    Work is counted as it is reserved and the clock is never read, so no answer depends on the machine.
    """

    def __init__(self, options: Options, most_work: float) -> None:
        super().__init__(options._replace(max_seconds=math.inf, progress=False))
        self._most_work = most_work
        self.levels: dict[Any, Any] = {}  # those that it has paid for, under the interpolant's own keys
        self.shortfall = ""  # why the last that was wanted could not be run

    def reserve(self, label: str, work: float, size: float) -> None:
        super().reserve(label, work, size)
        self.charge(work + _SET_UP)

    def charge(self, work: float) -> None:
        if self.work + work > self._most_work:
            raise GiveUp(
                f"finer nodes need more than the {self._most_work:.2g} s of work that one call may take; "
                "raise max_seconds"
            )
        self.work += work

    def spend(self, work: float) -> None:
        """It was counted when it was reserved."""


class Refinement(NamedTuple):
    depth: int  # 1 for the first levels that are finer than the solve's own, 2 for the next, and so on
    budget: ReadingBudget


class Interpolant(Protocol):
    """u on a region, at all times before T. It estimates its errors, and results/accuracy.py judges them."""

    @property
    def region(self) -> Array: ...

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        """With derivatives up to `order`, in the declared coordinates. Points come as (axis, point).

        A point is NaN if the levels of its `refinement` cannot be run.
        """
