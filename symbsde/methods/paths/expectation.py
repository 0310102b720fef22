"""Y0 as one Gaussian integral, for a linear driver f = r y + theta . z + c:

    Y0 = exp(r T) E xi + c (exp(r T) - 1) / r,     with sigma theta added to the drift.

error = the scatter of independent scrambles of Sobol points + outcomes too rare to sample
"""

import math

import numpy as np
from scipy.special import exprel

from symbsde.interface.functions import Array
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.gaussian import PROBED, SEED, STANDARD_ERRORS, Law, Sums, scatter
from symbsde.methods.paths.proposal import Proposal
from symbsde.methods.paths.tails import UNSEEN, Tails, sampled_radius
from symbsde.solve.budget import GiveUp
from symbsde.solve.method import Estimate
from symbsde.solve.problem import Problem

_FEWEST_EFFECTIVE = 10.0  # points' worth of the largest square, that make up the variance
_SLOPE_EVERY = 8  # xi's gradient costs more than xi, so it is read on the first of so many parts of a chunk
_ROUNDING = 1e-12  # relative


class Expectation:
    """A gaussian.Integral, of xi less a first guess of its mean."""

    order = 0.75  # empirical, on kinks and jumps

    def __init__(self, problem: Problem) -> None:
        self._forward = forward = Forward(problem)
        at = (np.float64(0.0), problem.x0, np.float64(0.0), np.zeros(problem.m))
        growth = problem.T * problem.functions.driver_dy(*at)
        self._discount = float(np.exp(growth))
        self._earned = problem.T * float(problem.functions.driver(*at) * exprel(growth))
        self.law = Law(forward, principal=True)  # the first Sobol coordinates are the most even
        end = self.law.end(np.random.default_rng(SEED).standard_normal((problem.d, PROBED)))
        seen = forward.terminal(end)
        if not 0 < np.ptp(seen) < math.inf:
            raise GiveUp("the terminal value is flat, or not finite, where X is likely to end")
        self._centre, ridges = float(seen.mean()), np.vstack([seen, forward.sums[:, : forward.d] @ end])
        self._tails = Tails(forward, end, ridges, self._discount, 0.0)

    def sums(self, uniform: Array) -> Sums:
        eta, forward = Proposal().points(uniform), self._forward
        w, slope = self.law.end(eta), np.zeros(forward.d)
        if not forward.problem.structure.data_jump:
            slope = _SLOPE_EVERY * forward.terminal_gradient(w[:, : w.shape[1] // _SLOPE_EVERY]).sum(axis=1)
        return Sums.of(eta, forward.terminal(w) - self._centre, slope @ self.law.root, is_normal=True)

    def estimate(self, scrambles: list[Sums], total: Sums, points: int) -> Estimate | None:
        largest = max(total.largest, -total.least)
        if total.square < _FEWEST_EFFECTIVE * largest**2:
            return None
        forward, law, unit = self._forward, self.law, self._discount * len(scrambles) / points
        means = unit * np.array([part.weight for part in scrambles])
        value = self._earned + self._discount * self._centre + float(means.mean())
        unseen = UNSEEN * self._discount * largest / points + self._tails.beyond(points)
        unseen += _ROUNDING * (abs(self._earned) + self._discount * abs(self._centre))

        # The slope misses a jump. Nor can it be trusted where few points see it, and then it is the noisier.
        candidates = [unit * np.array([part.point for part in scrambles])]
        slopes = unit * np.array([part.slope for part in scrambles])
        if slopes.any(axis=1).all():
            candidates.append(slopes)
        gradients, z_error = law.steadiest(candidates)
        # What is unseen has an eta of about the sample's radius.
        rarer = _SLOPE_EVERY if gradients is slopes else 1
        radius = sampled_radius(points)
        in_derivatives = unseen * np.array([rarer * radius, radius**2])
        z_error += in_derivatives[0] * np.linalg.norm(law.to_z, axis=0)

        hessians = unit * np.array([part.outer - part.weight * np.eye(forward.d) for part in scrambles])
        start = forward.declared(
            value,
            gradients.mean(axis=0) @ law.by_start,
            law.by_start.T @ hessians.mean(axis=0) @ law.by_start,
        )
        gradient_error, hessian_error = forward.declared_errors(
            *law.errors(gradients, hessians, in_derivatives)
        )
        parts = {"sampling": STANDARD_ERRORS * float(scatter(means)), "rare outcomes": unseen}
        return Estimate(
            "expectation",
            1,
            start,
            sum(parts.values()),
            z_error,
            gradient_error=gradient_error,
            hessian_error=hessian_error,
            error_parts=parts,
        )
