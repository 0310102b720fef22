"""The step of a sensitivity's central difference."""

from collections.abc import Callable
from typing import Any

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.solve.parameters import Variation

_USUAL = 2e-5  # of the parameter: a central difference then loses about as much to rounding as to curvature
_SHORTER, _MOST_TIMES = 30.0, 6
_AGREES = 1e-6  # relatively, with a shorter step's


def checked_nudge(variation: Variation, moved: Callable[[float], tuple[Any, Any]]) -> tuple[float, Any]:
    """A step whose difference a shorter one confirms, and what it may still lack.
    `moved` gives Y0 and its noise.

    The parameter's size need not be the scale on which Y0 varies, as for a strike of 1e6 and a spread of 1.
    """

    def slope(step: float) -> tuple[Any, Any]:
        (below, low_noise), (above, high_noise) = moved(-step), moved(step)
        return (above - below) / (2 * step), (low_noise + high_noise) / (2 * step)

    found, refusal = None, None
    for step in _USUAL * variation.size / _SHORTER ** np.arange(_MOST_TIMES):
        try:
            better, noise = slope(step)
        except (
            ModelError
        ) as error:  # a long step may take a kink past the start, or a parameter out of its range
            refusal = refusal or error
            continue
        if found is not None:
            lacking = np.maximum(np.abs(better - found) - 2 * noise, 0.0)
            if np.all(lacking <= _AGREES * np.abs(better)):
                return step * _SHORTER, lacking
        found = better
    if found is None:
        raise OptionError(
            f"Y0 cannot be differentiated by {variation.label!r} at this value, since a small change one "
            "way is "
            f"refused ({refusal}); solve at a value a little inside"
        )
    return step, np.full(np.shape(found), np.inf)
