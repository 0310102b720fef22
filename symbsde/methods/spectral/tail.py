"""The error from outcomes too rare for a sample to show."""

import numpy as np
from scipy import special

from symbsde.interface.functions import Array
from symbsde.methods.spectral.sample import WIDENED_RIDGES, Sample
from symbsde.methods.spectral.sobol import sobol_normals

# Every value here is empirical.
_PROBES = 4096
INFLATION = 2.0  # of the probes: the farthest, at about 3.5 standard deviations, stands for 7
_SCORES_BEYOND = np.linspace(0.0, 3.0, 13)  # standard deviations past the sample's end, in quarters
_SAFETY_FACTOR = 2  # a far quantile is noisy
# Inflation exaggerates a polynomial of many variables, so the residual's tail is taken to be at most this
# many times the terminal value's own.
_MOST_TERMINAL_TAILS = 2


def unseen_tail(sample: Sample, size: int) -> float:
    """How much of the terminal residual's mean lies beyond what samples of this `size` show."""
    points, widened = sobol_normals(sample.basis.d, _PROBES, 0), sample.basis.ridges[:WIDENED_RIDGES]
    # Along the widened ridge directions the sample already extends far.
    points = INFLATION * points - (INFLATION - 1) * widened.T @ (widened @ points)
    standard, T = sample.standard, np.float64(sample.standard.problem.T)
    terminal = standard.problem.functions.terminal(T, standard.states(T, standard.correlate(points)))
    residual = terminal - sample.series @ sample.basis.table(points, sample.basis.terms)
    most = _MOST_TERMINAL_TAILS * excess_beyond(terminal, size)
    return _SAFETY_FACTOR * min(excess_beyond(residual, size), most)


def excess_beyond(values: Array, size: float) -> float:
    """The expected excess of V over the quantile at which a sample of this `size` ends, in both tails.

    E (V - q)+ is the integral of P(V > v) from q up, taken here as an upper sum between quantiles. The
    `values` are at inflated points, so their quantile at a score of a / inflation stands for V's at a.
    """
    scores = -special.ndtri(1 / size) + _SCORES_BEYOND  # a sample ends where the chance left is 1 / size
    chances, levels = special.ndtr(-scores), special.ndtr(scores / INFLATION)
    sides = (np.nanquantile(sign * values, levels) for sign in (1, -1))
    return sum(float(np.diff(quantiles) @ chances[:-1]) for quantiles in sides)
