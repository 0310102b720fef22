"""Y0 as one Gaussian integral, for the models that derive/reductions.py recognises.

With f = a |z|^2 / 2 + theta . z + c, exp(a Y) solves a linear equation, so Y0 = c T + log(E exp(a xi)) / a
with sigma theta added to the drift. Then w at T is mean + root eta, for a standard normal eta.

error = the scatter of independent scrambles of Sobol points + outcomes too rare to sample
"""

import functools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from symbsde.interface.functions import Array
from symbsde.methods.paths.far_modes import FarModes
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.proposal import PLAIN_SHARE, Adaptation, Proposal
from symbsde.methods.paths.tails import RADII, UNSEEN, lines, normal_weights, sampled_radius, unseen_range
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_SEED, _SCRAMBLES = 2018, 16
_STANDARD_ERRORS, _Z_STANDARD_ERRORS = 5.0, 7.5  # Student's t at 1 in 6,000, and for the worst of 200 entries
_FIRST_POINTS, _CHUNK_NUMBERS = 1024, 1 << 19  # of a scramble; and in one array
_FEWEST_EFFECTIVE = 2000  # points: with fewer, the scatter says too little
_FLAT = 1e-6  # of a xi's spread: below it the logarithm loses the answer's digits
_SINGULAR = 1e-12  # of a variance, that other states leave unexplained
_PROBED = 2048
_WEIGHED_TO = 7.0  # deviations, within which a line's points are weighed against the proposal itself
_PATIENCE, _MOST_POINTS = 1.0, 1 << 28  # seconds' work, after which it stops unless the tolerance is in reach
_A_COORDINATE, _AN_ENTRY = 45e-9, 0.1e-9  # work, of a point: see solve/budget.py


class _Sums(NamedTuple):
    """Over the points of a scramble, with the weights exp(a xi) times the proposal's own."""

    weight: float
    square: float
    largest: float
    least: float
    point: Array  # eta
    slope: Array  # the gradient of a xi by eta
    outer: Array  # eta eta'

    def joined(self, other: "_Sums") -> "_Sums":
        summed = _Sums(*map(np.add, self, other))  # type: ignore[arg-type]
        return summed._replace(largest=max(self.largest, other.largest), least=min(self.least, other.least))


def _gaussian_law(forward: Forward, theta: Array) -> tuple[Array, Array, Array]:
    """w's mean and covariance at T, and its mean's derivative by the start; by Van Loan's block exponential.

    That is taken over a short time and then doubled, since it would overflow for a fast state.
    """
    d, T, sigma = forward.d, forward.problem.T, forward.start_diffusion
    doublings = math.ceil(math.log2(1 + T * np.abs(forward.linear).sum(axis=1).max()))
    drift = np.pad(np.column_stack([forward.linear, forward.constant + sigma @ theta]), ((0, 1), (0, 0)))
    noise = np.pad(sigma @ sigma.T, (0, 1))
    block = linalg.expm(np.block([[drift, noise], [0 * noise, -drift.T]]) * T / 2**doublings)
    flow = block[: d + 1, : d + 1]
    covariance = block[: d + 1, d + 1 :] @ flow.T
    for _ in range(doublings):
        covariance, flow = covariance + flow @ covariance @ flow.T, flow @ flow
    return flow[:d] @ [*forward.start, 1.0], covariance[:d, :d], flow[:d, :d]


class _Integral:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._forward = forward = Forward(problem)
        zero, origin, by_z = np.float64(0.0), np.zeros(problem.m), problem.functions.driver_dz
        theta = by_z(zero, problem.x0, zero, origin)
        self._a = float((by_z(zero, problem.x0, zero, origin + 1) - theta)[0])
        self._earned = problem.T * float(problem.functions.driver(zero, problem.x0, zero, origin))
        self._mean, covariance, flow = _gaussian_law(forward, theta)
        try:
            self._root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            self._root = 0 * covariance
        if not (np.diag(self._root) ** 2 > _SINGULAR * np.diag(covariance)).all():
            raise GiveUp("the law at T is degenerate")
        self._by_start = linalg.solve_triangular(self._root, flow, lower=True)  # how eta's mean moves with it
        self.work_of_a_point = problem.d * (_A_COORDINATE + problem.d * _AN_ENTRY)

        eta = np.random.default_rng(_SEED).standard_normal((problem.d, _PROBED))
        self._seen = self._exponent(eta)
        if not _FLAT < np.ptp(self._seen) < math.inf:
            raise GiveUp("a times the terminal value is flat, or not finite, where X is likely to end")
        ridges = np.vstack([self._seen, forward.sums[:, : forward.d] @ self._end(eta)])
        self._lines = lines(eta, ridges, through=2)
        far_modes = FarModes(forward, self._end(eta), ridges)
        self._on_lines = self._exponent(self._lines)

        def spend(points: int) -> None:
            budget.reserve(f"{points:,} points", points * self.work_of_a_point, 0.0)
            budget.spend(points * self.work_of_a_point)

        proposal = Adaptation(self._exponent, problem.d, spend).proposal()
        if proposal is None:
            raise GiveUp("no product density follows the weight exp(a xi)")
        self._proposal: Proposal = proposal
        eta = proposal.points(np.random.default_rng(_SEED).random(eta.shape))
        own = self._end(eta[:, : round((1 - PLAIN_SHARE) * _PROBED)])
        self._by_far_modes = far_modes.missed(own, _WEIGHED_TO)
        self._unit = float(
            (proposal.log_weights(eta) + self._exponent(eta)).max()
        )  # log of the weights' unit

    def _end(self, eta: Array) -> Array:
        w: Array = (self._mean[:, None] + self._root @ eta.reshape(len(eta), -1)).reshape(eta.shape)
        return w

    def _exponent(self, eta: Array) -> Array:
        return self._a * self._forward.terminal(self._end(eta))

    @np.errstate(all="ignore")
    def sums(self, uniform: Array) -> _Sums:
        eta = self._proposal.points(np.ascontiguousarray(uniform.T))
        w = self._end(eta)
        weights = np.exp(self._proposal.log_weights(eta) + self._a * self._forward.terminal(w) - self._unit)
        slope = self._a * (self._forward.terminal_gradient(w) @ weights) @ self._root
        # Under the normal law eta's moments are known, so only the weights' variation adds noise.
        mean = weights.mean() * (self._proposal.product is None)
        outer = (eta * (weights - mean)) @ eta.T + mean * len(weights) * np.eye(len(eta))
        return _Sums(
            weights.sum(),
            float(weights @ weights),
            weights.max(),
            weights.min(),
            eta @ (weights - mean),
            slope,
            outer,
        )

    def _unseen(self, total: _Sums, points: int) -> float:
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

    def estimate(self, scrambles: list[_Sums], total: _Sums, points: int) -> Estimate:
        forward, a = self._forward, self._a
        shares = np.array([part.weight for part in scrambles]) * _SCRAMBLES / total.weight
        unseen = self._unseen(total, points)
        share = _STANDARD_ERRORS * shares.std(ddof=1) / math.sqrt(_SCRAMBLES) + unseen
        error = -math.log1p(-share) / abs(a) + self._by_far_modes if share < 1 else math.inf

        # Both give the gradient of a Y0 by eta's mean. The slope misses a jump, but is often the steadier.
        to_z = self._by_start @ forward.start_diffusion / a
        candidates = [np.array([part.point / part.weight for part in scrambles])]
        if not forward.problem.structure.data_jump:
            candidates.append(np.array([part.slope / part.weight for part in scrambles]))
        gradients = min(candidates, key=lambda found: float((found @ to_z).var(axis=0).sum()))
        scatter = (gradients @ to_z).std(axis=0, ddof=1) / math.sqrt(_SCRAMBLES)
        unseen += abs(a) * self._by_far_modes
        # What is unseen has an eta of about the sample's radius.
        z_error = _Z_STANDARD_ERRORS * scatter + unseen * sampled_radius(points) * np.linalg.norm(
            to_z, axis=0
        )

        centre = total.point / total.weight
        curvature = total.outer / total.weight - np.outer(centre, centre) - np.eye(forward.d)
        start = forward.declared(
            self._earned + (self._unit + math.log(total.weight / points)) / a,
            shares @ gradients / _SCRAMBLES @ self._by_start / a,
            self._by_start.T @ curvature @ self._by_start / a,
        )
        return Estimate("cole-hopf", 1, start, error, z_error)


def cole_hopf_estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    began, integral = budget.work, _Integral(problem, budget)
    engines = [qmc.Sobol(problem.d, rng=np.random.default_rng([_SEED, k])) for k in range(_SCRAMBLES)]
    chunk = max(2 ** int(math.log2(_CHUNK_NUMBERS / problem.d)), _FIRST_POINTS)
    scrambles: list[_Sums] = []
    drawn, more = 0, _FIRST_POINTS
    with ThreadPoolExecutor(options.threads) as pool:
        while True:
            work, size = _SCRAMBLES * more * integral.work_of_a_point, min(more, chunk)
            budget.reserve(f"{_SCRAMBLES * (drawn + more):,} points", work, 0.0)
            for done in range(0, more, size):
                budget.tick(done / more)
                new = list(
                    pool.map(
                        lambda engine, size: integral.sums(engine.random(size)), engines, [size] * _SCRAMBLES
                    )
                )
                scrambles = list(map(_Sums.joined, scrambles, new)) if scrambles else new
            budget.spend(work)
            more = drawn = drawn + more
            total, points = functools.reduce(_Sums.joined, scrambles), _SCRAMBLES * drawn
            if not 0 < total.square < math.inf:
                raise GiveUp("the weight exp(a xi) is not finite on some points")
            excess = math.inf
            if total.weight**2 / total.square >= _FEWEST_EFFECTIVE:
                yield (estimate := integral.estimate(scrambles, total, points))
                excess = (estimate.error or 0.0) / options.tolerance(estimate.y0)
            # At best the error falls in proportion to the points.
            spent = budget.work - began
            if spent > _PATIENCE and (spent * excess > options.max_seconds or points * excess > _MOST_POINTS):
                raise GiveUp(
                    "enough points would take too long; loosen rtol"
                    if excess < math.inf
                    else "a few points carry all the weight exp(a xi)"
                )
