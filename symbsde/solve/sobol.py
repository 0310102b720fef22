"""Scrambled Sobol sequences."""

import copy
import functools
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.stats import qmc

_SEED = 2018  # arbitrary; fixed, so that a call repeats exactly
_KEPT = 128  # scrambles: those of a few models. One takes 120 bytes for each axis


def scrambled_sobol(d: int, scramble: int) -> "qmc.Sobol":
    """At its first point. Each number gives an independent scramble."""
    kept = _unused(d, scramble)
    # Its points depend on its generator only through the scramble, so the copy may share that.
    return copy.deepcopy(kept, {id(kept.rng): kept.rng})


@functools.lru_cache(_KEPT)
def _unused(d: int, scramble: int) -> "qmc.Sobol":
    """It is the same in every solve, and scrambling takes as long as drawing thousands of points."""
    from scipy.stats import qmc  # on first use, since it is slow to load

    return qmc.Sobol(d, rng=np.random.default_rng([_SEED, scramble]))
