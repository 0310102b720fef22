"""How regularly a problem's levels can be expected to converge.

Orders are in the resolution, which is the number of nodes to a standard deviation. Each singularity,
boundary, event and scheme states its own regularity, and the problem has the worst of them all.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple


class Regularity(NamedTuple):
    hidden_order: float  # the slowest that an error beneath the observed one may fall
    safety: float  # the share of an extrapolation's correction that is counted as error (empirical)
    erratic: bool = False  # whether the error depends on where a singularity falls between nodes
    expected: tuple[float, ...] = (4.0,)  # the orders that theory gives
    plateaus: bool = False  # whether several levels in a row may err alike, by chance
    faint_order: float = math.inf  # of a slower error still, which counts only once a turn shows it

    def of_derivative(self) -> "Regularity":
        """An error that varies from node to node loses an order when it is differenced."""
        return self._replace(hidden_order=max(self.hidden_order - 1, 1)) if self.erratic else self


SMOOTH = Regularity(hidden_order=6, safety=0.01, expected=(6,))  # no scheme does better
FOURTH_ORDER = Regularity(hidden_order=4, safety=0.01)
# A jump in a second derivative, or a boundary, leaves a small error of second order beneath the fourth.
KINKED = Regularity(hidden_order=2, safety=0.05)
# A jump that the equation does not smooth at once leaves one of first order.
SINGULAR = Regularity(hidden_order=1, safety=0.3)
# Stencils that straddle a singularity lose their order, but on a node they lose it alike at every level.
ON_BREAKPOINTS = Regularity(hidden_order=2, safety=0.01, expected=(1, 2))
JUMP_ON_A_NODE = ON_BREAKPOINTS._replace(hidden_order=1)
# Between the nodes they do not, and nothing is extrapolated.
KINK_BETWEEN_NODES = Regularity(hidden_order=2, safety=1, erratic=True)
JUMP_BETWEEN_NODES = Regularity(hidden_order=1, safety=1, erratic=True)
# Each level moves a coefficient's jump to the middle of its cell. Several such errors add up at random.
STRAY_JUMPS = JUMP_BETWEEN_NODES._replace(plateaus=True)


def worst(parts: Iterable[Regularity]) -> Regularity:
    """The least order, and the greatest safety factor."""
    return _worst(tuple(parts))


@functools.lru_cache(256)
def _worst(parts: tuple[Regularity, ...]) -> Regularity:
    hidden, safety, erratic, expected, plateaus, faint = zip(SMOOTH, *parts, strict=True)
    return Regularity(min(hidden), max(safety), any(erratic), min(expected), any(plateaus), min(faint))
