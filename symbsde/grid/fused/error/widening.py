"""By how much a domain is widened, each time that its open ends are felt too much at the start."""

import math

from symbsde.solve.budget import GiveUp

# The domain's radius gains this many standard deviations, and then the total doubles, up to a limit.
_FIRST_WIDENING = 0.75
_MOST_WIDENING = 3000.0
_AIM = 1.2  # times the gain at which the effect, falling as it has, would just do


class Widening:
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
