"""The errors of the sensitivities of one component."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symbsde.grid.error.richardson import Richardson
from symbsde.grid.level import AtTheStart
from symbsde.interface.functions import Array
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY
from symbsde.solve.parameters import Variation
from symbsde.solve.regularity import Regularity

_FEW = 0.2  # the greatest share of a table's values that may fail to converge by chance (empirical)


class UnseenBySensitivities(NamedTuple):
    """What the levels of the sensitivities need not show. The arrays are by sensitivity."""

    regularity: Regularity
    noise: Array
    competing: Array  # only the greater of this and the levels' own error counts: see terms.py
    adding: Array  # this is added to it


def sensitivity_errors(
    richardson: Richardson, levels: Sequence[AtTheStart], reported: Array, wanted: Sequence[Variation],
    unseen: UnseenBySensitivities,
) -> Array:  # fmt: skip
    """Return the error of each of the `wanted` sensitivities, whose extrapolated values are `reported`."""
    by_level = np.array([level.values.sensitivities for level in levels]).T
    errors = np.array(
        [
            richardson.error_of(own, values, noise, unseen.regularity)
            for own, values, noise in zip(
                reported.tolist(), by_level.tolist(), unseen.noise.tolist(), strict=True
            )
        ]
    )
    names = np.array([variation.name for variation in wanted])
    for name in set(names[np.isinf(errors)]):
        errors[names == name] = _pooled(errors[names == name], by_level[names == name])
    return np.asarray(np.maximum(errors, unseen.competing) + unseen.adding)


def _pooled(errors: Array, by_level: Array) -> Array:
    """Return the errors of the sensitivities to one table, with a bound for the few that have none.

    Among a table's many values, the differences of a few fail to fall by chance. They are parts of one
    gradient, so each of those takes the others' worst error besides its own spread.
    """
    stalled = np.isinf(errors)
    if stalled.mean() > _FEW:
        return errors
    spread = np.ptp(by_level[:, -MIN_LEVELS:], axis=1)
    return np.where(stalled, errors[~stalled].max() + STALLED_SAFETY * spread, errors)
