"""Runs on one sample, varied so as to show what the basis, the steps and the sample's reach leave out."""

import math

import numpy as np
from scipy import special

from symbsde.runtime.budget import Budget
from symbsde.runtime.model import Array
from symbsde.runtime.spectral.connect import Equation, sobol_normals
from symbsde.runtime.spectral.regression import WIDE_RIDGES, RegressionNodes, Sample
from symbsde.runtime.spectral.steps import STEP_DOUBT

# Of what carrying the terminal residual changes, this share may be wrong: twice the worst seen.
_CARRY_DOUBT, _CARRY_DOUBT_AT_KINKS = 0.4, 0.8
_PROBES = 4096
_INFLATION = 2.0


class Pilot:
    """`coarse` is the run on the partition `half`, and `best` that on `times`, extrapolated."""

    def __init__(self, sample: Sample, times: Array, half: Array, budget: Budget) -> None:
        self.sample, self.roughness = sample, sample.roughness()
        bare, cap = sample.run(half, None).value, sample.equation.cap
        sample.equation.cap = cap * 1.3
        doubted = sample.run(half, self.roughness, with_source=True).value
        sample.equation.cap = cap
        self.coarse, self.fine = sample.run(half, self.roughness), sample.run(times, self.roughness)
        self.best = self.fine.plus(1 / 7, self.fine, self.coarse)
        doubt = _CARRY_DOUBT if sample.frame.problem.facts["smooth_equation"] else _CARRY_DOUBT_AT_KINKS
        by_basis = doubt * abs(self.coarse.value - bare) + 2 * abs(doubted - self.coarse.value)
        by_steps = STEP_DOUBT * abs(self.fine.value - self.coarse.value)
        if not sample.frame.exact and math.isfinite(by_steps):
            by_basis += _leak(sample, budget)
        self.by_basis, self.by_steps = (
            error if error < math.inf else math.inf for error in (by_basis, by_steps)
        )


def _leak(sample: Sample, budget: Budget) -> float:
    """What the fit misses has no mean on the sample, but may have one under the true law of X."""
    frame, means, noise = sample.frame, [], []
    stages = sample.stages[:: -max(len(sample.stages) // 4, 1)]
    for stage, zeta in zip(
        stages, frame.sample_law(np.array([s.time for s in stages]), _PROBES, 99), strict=True
    ):
        equation = Equation(frame, RegressionNodes(sample.basis, zeta), budget)
        equation.cap = sample.equation.cap
        missed = equation.rate(stage.time, stage.series) - equation.nodes.values(stage.fitted)
        means.append(missed.mean())
        noise.append(missed.std() / math.sqrt(_PROBES))
    return float(frame.problem.T * (2 * np.abs(means).mean() + np.mean(noise)))


def unseen_tail(sample: Sample, points: int) -> float:
    """The weight of outcomes too rare for samples of this many points to show.

    The points are inflated, so that a quantile of theirs stands for one much further out.
    """
    zeta, wide = sobol_normals(sample.basis.d, _PROBES, 0), sample.basis.ridges[:WIDE_RIDGES]
    # Along the main ridges the sample already reaches far.
    zeta = _INFLATION * zeta - (_INFLATION - 1) * wide.T @ (wide @ zeta)
    T, frame = np.float64(sample.frame.problem.T), sample.frame
    terminal = frame.problem.evaluate("terminal", (), T, frame.states(T, frame.correlate(zeta)))
    residual = terminal - sample.series @ sample.basis.table(zeta, sample.basis.terms)
    seen = -special.ndtri(1 / points)
    scores = seen + np.linspace(0.0, 3.0, 13)
    chances = special.ndtr(-scores)

    def tail(values: Array) -> float:
        shares = special.ndtr(scores / _INFLATION)
        sides = (np.nanquantile(sign * values, shares) for sign in (1, -1))
        return sum(float(np.diff(quantiles) @ chances[:-1]) for quantiles in sides)

    # Inflation exaggerates a polynomial of many variables, and a far quantile is noisy.
    return 2 * min(tail(residual), 2 * tail(terminal))
