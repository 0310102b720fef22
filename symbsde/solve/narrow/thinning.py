"""Replace many weighted items by a few that have about the same total weight."""

import numpy as np

from symbsde.interface.functions import Array

_TINY = 1e-300  # keeps a threshold of 0 out of a denominator


def thinned(weights: Array, most: int) -> tuple[Array, Array]:
    """Choose at most `most` items. Return their indices, and the number of items that each stands for.

    Items above a threshold are all kept, and the rest are sampled in proportion to their weights (Fearnhead
    and Clifford 2003). The sample is taken at even intervals, so that nothing is random.
    """
    if len(weights) <= most:
        return np.arange(len(weights)), np.ones(len(weights))
    falling = np.sort(weights)[::-1]
    # If the k heaviest are kept, the rest share most - k places. The least k that leaves none of the rest
    # above its threshold is the right one.
    thresholds = np.cumsum(falling[::-1])[::-1][:most] / np.arange(most, 0, -1)
    threshold = thresholds[np.argmax(falling[:most] <= thresholds)]
    chances = np.minimum(weights / max(threshold, _TINY), 1.0)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0))
    return chosen, 1 / chances[chosen]
