"""What the reductions to one Gaussian integral share: the law at T, and sums over scrambled Sobol points.

With a constant df/dz = theta in the drift, w at T is mean + root eta, for a standard normal eta.
"""

import functools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.stats import qmc

from symbsde.interface.functions import Array
from symbsde.methods.paths.forward import Forward
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, Sampling
from symbsde.solve.sobol import scrambled_sobol

SEED, PROBED = 2018, 2048  # and the points that show what the data are like
_SCRAMBLES = 16
STANDARD_ERRORS, _Z_STANDARD_ERRORS = 5.0, 7.5  # Student's t at 1 in 6,000, and for the worst of 200 entries
_HESSIAN_STANDARD_ERRORS = 11.0  # the same chance, for the worst of 20,000 entries
_FIRST_POINTS, _CHUNK_NUMBERS = 1024, 1 << 19  # of a scramble; and in one array
_SINGULAR = 1e-12  # the least eigenvalue of the correlations
_PATIENCE, _MOST_POINTS = 1.0, 1 << 28  # seconds' work, after which it stops unless the tolerance is in reach
_A_COORDINATE, _AN_ENTRY = 45e-9, 0.1e-9  # work, of a point: see solve/budget.py


class Law:
    def __init__(self, forward: Forward, principal: bool) -> None:
        """eta follows the `principal` components, largest first; or else the states, by Cholesky's factor."""
        problem, zero = forward.problem, np.float64(0.0)
        theta = problem.functions.driver_dz(zero, problem.x0, zero, np.zeros(problem.m))
        self.mean, covariance, flow = _moments(forward, theta)
        spread = np.sqrt(np.diag(covariance))
        sizes, axes = np.linalg.eigh(np.nan_to_num(covariance / np.outer(spread, spread), posinf=0, neginf=0))
        if not sizes[0] > _SINGULAR:
            raise GiveUp("the law at T is degenerate")
        self.root = (
            spread[:, None] * (axes * sizes**0.5)[:, ::-1] if principal else np.linalg.cholesky(covariance)
        )
        self.by_start = np.linalg.solve(self.root, flow)  # how eta's mean moves with it
        self.to_z = self.by_start @ forward.start_diffusion
        self.work_of_a_point = problem.d * (_A_COORDINATE + problem.d * _AN_ENTRY)

    def end(self, eta: Array) -> Array:
        w: Array = (self.mean[:, None] + self.root @ eta.reshape(len(eta), -1)).reshape(eta.shape)
        return w

    def steadiest(self, candidates: list[Array]) -> tuple[Array, Array]:
        """Of several estimates of a gradient by eta's mean, as [scramble, axis]; and the error of its Z."""
        gradients = min(candidates, key=lambda found: float((found @ self.to_z).var(axis=0).sum()))
        return gradients, _Z_STANDARD_ERRORS * scatter(gradients @ self.to_z)

    def errors(self, gradients: Array, hessians: Array, unseen: Array) -> tuple[Array, Array]:
        """Of the derivatives by w, from each scramble's by eta's mean.

        `unseen` bounds what the points miss of the first and of the second derivative, along any direction.
        """
        lengths = np.linalg.norm(self.by_start, axis=0)
        by_w = self.by_start.T @ hessians @ self.by_start
        return (
            _Z_STANDARD_ERRORS * scatter(gradients @ self.by_start) + unseen[0] * lengths,
            _HESSIAN_STANDARD_ERRORS * scatter(by_w) + unseen[1] * np.outer(lengths, lengths),
        )


def scatter(by_scramble: Array) -> Array:
    """The standard error of their mean."""
    found: Array = by_scramble.std(axis=0, ddof=1) / math.sqrt(len(by_scramble))
    return found


def _moments(forward: Forward, theta: Array) -> tuple[Array, Array, Array]:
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


class Sums(NamedTuple):
    """Over the points of a scramble, each weighted by the integrand over the points' density."""

    weight: float
    square: float
    largest: float
    least: float
    point: Array  # eta
    slope: Array  # the weight's gradient by eta's mean, through xi
    outer: Array  # eta eta'

    @classmethod
    def of(cls, eta: Array, weights: Array, slope: Array, is_normal: bool) -> "Sums":
        """Under the normal law eta's moments are known, so only the weights' variation adds noise."""
        mean = weights.mean() * is_normal
        outer = (eta * (weights - mean)) @ eta.T + mean * len(weights) * np.eye(len(eta))
        square = float(weights @ weights)
        return cls(weights.sum(), square, weights.max(), weights.min(), eta @ (weights - mean), slope, outer)

    def joined(self, other: "Sums") -> "Sums":
        summed = Sums(*map(np.add, self, other))  # type: ignore[arg-type]
        return summed._replace(largest=max(self.largest, other.largest), least=min(self.least, other.least))


class Integral(Protocol):
    law: Law
    order: float  # at best, its error falls as this power of the points

    def sums(self, uniform: Array) -> Sums:
        """From points in the unit cube, as [axis, point]."""

    def estimate(self, scrambles: list[Sums], total: Sums, points: int) -> Estimate | None:
        """None while a few points carry it, so that the scatter says too little."""


def sobol_estimates(integral: Integral, budget: Budget) -> Iterator[Estimate]:
    """On twice as many points each time."""
    options, began, d = budget.options, budget.work, len(integral.law.mean)
    engines = [scrambled_sobol(d, k) for k in range(_SCRAMBLES)]
    chunk = max(2 ** int(math.log2(_CHUNK_NUMBERS / d)), _FIRST_POINTS)

    @np.errstate(all="ignore")
    def draw(engine: qmc.Sobol, size: int) -> Sums:
        return integral.sums(np.ascontiguousarray(engine.random(size).T))

    scrambles: list[Sums] = []
    drawn, more = 0, _FIRST_POINTS
    with ThreadPoolExecutor(options.threads) as pool:
        while True:
            work, size = _SCRAMBLES * more * integral.law.work_of_a_point, min(more, chunk)
            budget.reserve(f"{_SCRAMBLES * (drawn + more):,} points", work, 0.0)
            for done in range(0, more, size):
                budget.tick(done / more)
                new = list(pool.map(draw, engines, [size] * _SCRAMBLES))
                scrambles = list(map(Sums.joined, scrambles, new)) if scrambles else new
            budget.spend(work)
            more = drawn = drawn + more
            total, points = functools.reduce(Sums.joined, scrambles), _SCRAMBLES * drawn
            if not 0 < total.square < math.inf:
                raise GiveUp("the integrand is not finite on some points")
            growth = math.inf  # of the points, that the tolerance needs
            if estimate := integral.estimate(scrambles, total, points):
                yield estimate._replace(sampling=Sampling(points))
                growth = np.float64((estimate.error or 0.0) / options.tolerance(estimate.y0)) ** (
                    1 / integral.order
                )
            spent = budget.work - began
            if spent > _PATIENCE and (spent * growth > options.max_seconds or points * growth > _MOST_POINTS):
                raise GiveUp(
                    "enough points would take too long; loosen rtol"
                    if estimate
                    else "a few points carry all of the integral"
                )
