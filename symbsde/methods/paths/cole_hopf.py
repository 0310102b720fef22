"""Y0 as one Gaussian integral, for the models that derive/reductions.py recognises.

With f = a |z|^2 / 2 + theta . z + c, exp(a Y) solves a linear equation, so Y0 = c T + log(E exp(a xi)) / a
with sigma theta added to the drift.

error = the scatter of independent scrambles of Sobol points + outcomes too rare to sample
"""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.paths.far_modes import FarModes
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.gaussian import PROBED, SEED, STANDARD_ERRORS, Law, Sums, scatter
from symbsde.methods.paths.proposal import PLAIN_SHARE, Adaptation, Proposal
from symbsde.methods.paths.tails import RADII, UNSEEN, lines, normal_weights, sampled_radius, unseen_range
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate
from symbsde.solve.problem import Problem

_FEWEST_EFFECTIVE = 2000  # points
_FLAT = 1e-6  # of a xi's spread: below it the logarithm loses the answer's digits
_WEIGHED_TO = 7.0  # deviations, within which a line's points are weighed against the proposal itself


class ColeHopf:
    """A gaussian.Integral."""

    order = 1.0

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._forward = forward = Forward(problem)
        zero, origin, by_z = np.float64(0.0), np.zeros(problem.m), problem.functions.driver_dz
        self._a = float((by_z(zero, problem.x0, zero, origin + 1) - by_z(zero, problem.x0, zero, origin))[0])
        self._earned = problem.T * float(problem.functions.driver(zero, problem.x0, zero, origin))
        self.law = Law(forward, principal=False)  # the proposal is a product over the states

        eta = np.random.default_rng(SEED).standard_normal((problem.d, PROBED))
        self._seen = self._exponent(eta)
        if not _FLAT < np.ptp(self._seen) < math.inf:
            raise GiveUp("a times the terminal value is flat, or not finite, where X is likely to end")
        ridges = np.vstack([self._seen, forward.sums[:, : forward.d] @ self.law.end(eta)])
        self._lines = lines(eta, ridges, through=2)
        far_modes = FarModes(forward, self.law.end(eta), ridges)
        self._on_lines = self._exponent(self._lines)

        def spend(points: int) -> None:
            budget.reserve(f"{points:,} points", points * self.law.work_of_a_point, 0.0)
            budget.spend(points * self.law.work_of_a_point)

        proposal = Adaptation(self._exponent, problem.d, spend).proposal()
        if proposal is None:
            raise GiveUp("no product density follows the weight exp(a xi)")
        self._proposal: Proposal = proposal
        eta = proposal.points(np.random.default_rng(SEED).random(eta.shape))
        own = self.law.end(eta[:, : round((1 - PLAIN_SHARE) * PROBED)])
        self._by_far_modes = far_modes.missed(own, _WEIGHED_TO)
        self._unit = float(
            (proposal.log_weights(eta) + self._exponent(eta)).max()
        )  # log of the weights' unit

    def _exponent(self, eta: Array) -> Array:
        return self._a * self._forward.terminal(self.law.end(eta))

    def sums(self, uniform: Array) -> Sums:
        eta = self._proposal.points(uniform)
        w = self.law.end(eta)
        weights = np.exp(self._proposal.log_weights(eta) + self._a * self._forward.terminal(w) - self._unit)
        slope = self._a * (self._forward.terminal_gradient(w) @ weights) @ self.law.root
        return Sums.of(eta, weights, slope, is_normal=self._proposal.product is None)

    def _unseen(self, total: Sums, points: int) -> float:
        """As a share of the integral. A far point on a line counts if it outweighs all that were drawn."""
        mean, plain = total.weight / points, points * (1.0 if self._proposal.product is None else PLAIN_SHARE)
        shares = normal_weights(RADII) * np.exp(self._on_lines - self._unit) / mean
        # One that adds less than a point's share of a point's is not worth weighing.
        far = (shares > 1 / points**2) & (sampled_radius(plain) < RADII)
        far[far] = self._proposal.log_weights(self._lines[:, far]) + self._on_lines[
            far
        ] > self._unit + math.log(total.largest)
        found = UNSEEN * max(total.largest - mean, mean - total.least) / total.weight
        if beyond := abs(self._a) * unseen_range(self._forward.problem, self._seen / self._a):
            found += UNSEEN / plain * np.exp(self._seen.max() + beyond - self._unit) / mean
        return float(found + np.where(far, shares, 0.0).sum(axis=-1).mean(axis=-1).max())

    def estimate(self, scrambles: list[Sums], total: Sums, points: int) -> Estimate | None:
        if total.weight**2 / total.square < _FEWEST_EFFECTIVE:
            return None
        forward, law, a = self._forward, self.law, self._a
        shares = np.array([part.weight for part in scrambles]) * len(scrambles) / total.weight
        unseen = self._unseen(total, points)
        share = STANDARD_ERRORS * float(scatter(shares)) + unseen
        error = -math.log1p(-share) / abs(a) + self._by_far_modes if share < 1 else math.inf
        # The logarithm is not additive, so what is unseen has all that it adds to the scatter's own error.
        sampling = -math.log1p(unseen - share) / abs(a) if share < 1 else 0.0

        # The slope misses a jump, but is often the steadier.
        candidates = [np.array([part.point / part.weight for part in scrambles]) / a]
        if not forward.problem.structure.data_jump:
            candidates.append(np.array([part.slope / part.weight for part in scrambles]) / a)
        gradients, z_error = law.steadiest(candidates)
        # What is unseen has an eta of about the sample's radius.
        radius = sampled_radius(points)
        in_derivatives = (unseen / abs(a) + self._by_far_modes) * np.array([radius, radius**2])
        z_error += in_derivatives[0] * np.linalg.norm(law.to_z, axis=0)

        hessians = np.array([_covariance(part) for part in scrambles]) / a
        gradient_error, hessian_error = forward.declared_errors(
            *law.errors(gradients, hessians, in_derivatives)
        )
        curvature = _covariance(total) - np.eye(forward.d)
        start = forward.declared(
            self._earned + (self._unit + math.log(total.weight / points)) / a,
            shares @ gradients / len(scrambles) @ law.by_start,
            law.by_start.T @ curvature @ law.by_start / a,
        )
        return Estimate(
            "cole-hopf",
            1,
            start,
            error,
            z_error,
            gradient_error=gradient_error,
            hessian_error=hessian_error,
            error_parts={"sampling": sampling, "rare outcomes": error - sampling},
        )


def _covariance(sums: Sums) -> Array:
    """Of eta, under the weight exp(a xi)."""
    centre = sums.point / sums.weight
    return sums.outer / sums.weight - np.outer(centre, centre)
