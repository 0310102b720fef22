"""By how much a domain is widened, each time that its open ends are felt too much at the start."""

import math

from symbsde.solve.budget import GiveUp

# The domain's radius gains this many standard deviations, and then the total doubles, up to a limit.
_FIRST_WIDENING = 0.75
_MOST_WIDENING = 3000.0
_AIM = 1.2  # a safety factor on the gain at which the effect, falling as it has, would just be allowed


class Widening:
    """The standard deviations that are added to the domain's radius."""

    def __init__(self) -> None:
        self.total = 0.0
        self._gain, self._excess = 0.0, 0.0  # the last widening, and the excess that led to it

    def add_for(self, excess: float) -> None:
        """Widen the domain, whose open ends change Y0 by `excess` times as much as they may.

        The total doubles. But nodes far out are stiff, so an effect that is falling is extrapolated, as an
        exponential, to the least gain that will do.
        """
        needed = math.inf
        if 1 < excess < self._excess / 2:
            needed = _AIM * self._gain * math.log(excess) / math.log(self._excess / excess)
        self._gain, self._excess = max(_FIRST_WIDENING, min(self.total, needed)), excess
        self.total += self._gain
        if self.total > _MOST_WIDENING:
            raise GiveUp("the edges of the widest domain are still felt at the start; loosen rtol") from None
