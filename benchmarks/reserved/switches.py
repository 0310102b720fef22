"""Something switches: a dividend, a floor under a rate, a decision to sell, or the sign of a volatility.

Every answer is worked with the horizon as the unit of time.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from numpy.polynomial import chebyshev
from scipy import linalg, optimize
from scipy.special import ndtr

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import density, rule
from benchmarks.reserved.posing import (
    P,
    Problem,
    correlated,
    either,
    interest,
    market,
    reserved,
    size,
    v,
    z,
)


def _tangent(start: list[float], height: float, gradient: list[float]) -> Callable[..., Any]:
    """Stands for a value that is computed with its gradient, by means that a complex step cannot pass."""
    return lambda _, *point: height + np.subtract(point, start) @ np.array(gradient)


def _inverse(transform: Callable[[complex], Any], count: int = 32) -> np.ndarray:
    """The real functions with these Laplace transforms, at time 1, by the midpoint rule on a parabola."""
    step = 6 / count
    roots = 1 + 1j * step * (np.arange(count // 2) + 0.5)
    points = math.pi * count / 24 * roots**2
    weights = step * count / 12 * roots * np.exp(points)
    return (weights @ np.array([transform(s) for s in points])).real


@reserved(
    lambda: {
        "z": z,
        "drift": sp.Piecewise((P.income, x < P.level), (P.income - P.payout, True)),
        "diffusion": P.vol,
        "driver": sp.Piecewise((0, x < P.level), (P.shares * P.payout, True)) - P.a * z**2 / 2,
        "terminal": 0,
        "barriers": {x: (0, None)},
    },
    1e-4,
    1e-2,
)
def dividends_above_a_threshold_until_ruin(random: Random) -> Problem:
    """An insurer pays out while its surplus exceeds `level`, and Y is an owner's certainty equivalent.

    1 - exp(-a Y) solves a linear equation, whose Laplace transform is exponential on either side.
    """
    (H, vol, sd), shares = market(random), size(random)
    income, level = spread(random, 0.05, 2), spread(random, 0.1, 3)
    payout, killing = spread(random, 0.1, 3), spread(random, 0.05, 4)
    begin = level + spread(random, 0.02, 1.5)
    if random.random() < 0.5:
        begin = level - min(level, 2) * random.uniform(0.02, 0.95)

    def transform(s: complex) -> list[complex]:
        root, far = np.sqrt(income**2 + 2 * s), killing / (s * (s + killing))
        decay = income - payout + np.sqrt((income - payout) ** 2 + 2 * (s + killing))

        def below(n: float) -> np.ndarray:
            """The solution that vanishes at ruin, and its slope."""
            scale, bend = np.exp((root - income) * (n - level)), np.expm1(-2 * root * n)
            return scale * np.array([-bend, 2 * root + (root + income) * bend])

        height, slope = below(level)
        amount = far * decay / (slope + decay * height)
        if begin < level:
            return list(amount * below(begin))
        gap = (amount * height - far) * np.exp(-decay * (begin - level))
        return [far + gap, -decay * gap]

    a, (lost, slope) = killing / (shares * payout * sd), _inverse(transform, 40)
    value = _tangent([begin * sd], -math.log1p(-lost) / a, [slope / (a * sd * (1 - lost))])
    surplus = {"H": H, "vol": vol, "income": income * sd / H, "payout": payout * sd / H, "level": level * sd}
    error = 1e-11 * killing / (a * (1 - lost))
    return Problem(surplus | {"shares": shares, "a": a}, begin * sd, value, error)


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol,
        "driver": -sp.Max(x, P.floor) * y,
        "terminal": P.face,
    }
)
def bond_on_a_shadow_rate(random: Random) -> Problem:
    """Black's model: the short rate is the greater of a Vasicek process and a floor.

    The Laplace transform of what the excess over the floor costs is a Chebyshev series on either side.
    """
    H, face = spread(random, 0.25, 50), size(random)
    weight, pull = min(spread(random, 2e-3, 0.05) * H**1.5, random.uniform(1, 2)), spread(random, 0.03, 3)
    sd, floor = weight / H, random.uniform(-0.01, 0.005)
    begin, mean = (
        entry / math.sqrt(1 + pull) for entry in (either(random, 0.03, 1.5), random.uniform(-1, 2))
    )
    count, half = 88, 7.5 / math.sqrt(1 + pull)

    nodes = chebyshev.chebpts2(count)
    heights = chebyshev.chebvander(nodes, count - 1)
    derivative = chebyshev.chebder(np.eye(count)) / half
    slopes = chebyshev.chebvander(nodes, count - 2) @ derivative
    bends = slopes[:, :-1] @ derivative
    n = half * np.concatenate([nodes - 1, nodes + 1])
    heights, slopes, bends = (linalg.block_diag(block, block) for block in (heights, slopes, bends))
    rate = weight * np.maximum(n, 0)
    generator = bends / 2 + pull * (mean - n)[:, None] * slopes - rate[:, None] * heights
    ends = [0, count - 1, count, -1]
    joins = [slopes[0], heights[count - 1] - heights[count], slopes[count - 1] - slopes[count], slopes[-1]]
    rate[ends] = 0

    def transform(s: complex) -> np.ndarray:
        matrix = s * heights - generator
        matrix[ends] = joins
        series = np.linalg.solve(matrix, rate / s).reshape(2, count)[int(begin > 0)]
        point = begin / half - math.copysign(1, begin)
        return np.array([chebyshev.chebval(point, entry) for entry in (series, derivative @ series)])

    (cost, slope), floored = _inverse(transform, 40), face * math.exp(-floor * H)
    start = floor + begin * sd
    value = _tangent([start], floored * (1 - cost), [-floored * slope / sd])
    shadow = {"H": H, "vol": sd / math.sqrt(H), "k": pull / H, "mean": floor + mean * sd}
    return Problem(shadow | {"floor": floor, "face": face}, start, value, 1e-10 * floored * weight)


@reserved(
    lambda: {
        "drift": P.k * (P.mean - x),
        "diffusion": P.vol,
        "driver": -P.r * y,
        "terminal": P.lots * (x - P.cost),
        "obstacle": P.lots * (x - P.cost),
    },
    1e-5,
)
def selling_a_reverting_spread_by_a_deadline(random: Random) -> Problem:
    """Waiting earns in proportion to the distance below `even`, for as long as X is under the boundary.

    Smooth fit gives an integral equation for that boundary, which is smooth in the root of the time left.
    """
    (H, vol, sd), lots = market(random), size(random)
    r, pull = interest(random, H), spread(random, 0.05, 8)
    mean, cost = sd * random.uniform(-3, 3), sd * spread(random, 0.01, 1)
    even = (pull * mean + r * H * cost) / (pull + r * H)
    centre, unit, count = (mean - even) / sd, 1 / math.sqrt(1 + 2 * pull), 36

    def waiting(n: Any, left: Any, angles: Any, weights: Any, edges: Any) -> tuple[Any, Any]:
        """The premium and its slope, over the sum of the rates. The wait is `left` times a squared sine."""
        wait = left * np.sin(angles) ** 2
        kept, deviation = np.exp(-pull * wait), np.sqrt(-np.expm1(-2 * pull * wait) / (2 * pull))
        forward = n * kept - centre * np.expm1(-pull * wait)
        d = (edges - forward) / deviation
        masses = weights * left * np.sin(2 * angles) * np.exp(-r * H * wait)
        premium = masses * (deviation * density(d) - forward * ndtr(d))
        return premium.sum(-1), (masses * kept * (edges * density(d) / deviation - ndtr(d))).sum(-1)

    nodes = chebyshev.chebpts1(count)
    roots, fit = (1 + nodes[:, None]) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))

    def boundary(root: np.ndarray) -> np.ndarray:
        """Takes its ratios to the root of the time left, at the nodes, to its heights."""
        return root[..., None] * (chebyshev.chebvander(2 * root - 1, count - 1) @ fit)

    angles, weights = rule(np.linspace(0, math.pi / 2, 9))
    later = boundary(roots * np.cos(angles))

    def misfit(ratios: np.ndarray) -> np.ndarray:
        slope = waiting(roots * ratios[:, None], roots**2, angles, weights, later @ ratios)[1]
        return slope / roots[:, 0] ** 2

    ratios = optimize.root(misfit, 0.64 / np.sqrt(1 + pull * roots[:, 0] ** 2), tol=1e-13).x
    assert np.abs(misfit(ratios)).max() < 1e-12
    begin = float(boundary(np.ones(1))[0] @ ratios) - unit * spread(random, 0.03, 3)
    angles, weights = rule([0, *np.geomspace(1e-4, 0.1, 20), *np.linspace(0.1, math.pi / 2, 20)])
    premium, slope = waiting(begin, 1, angles, weights, boundary(np.cos(angles)) @ ratios)

    start, rates = even + begin * sd, pull + r * H
    value = _tangent([start], lots * (start - cost + rates * sd * premium), [lots * (1 + rates * slope)])
    motion = {"H": H, "vol": vol, "k": pull / H, "mean": mean}
    return Problem(motion | {"r": r, "cost": cost, "lots": lots}, start, value, 1e-10 * lots * sd)


@reserved(
    lambda: {
        "x": [x, v],
        "drift": [P.r * x, P.k * (P.mean - v)],
        "diffusion": correlated(v * x, P.vol),
        "driver": -P.r * y,
        "terminal": sp.Max(P.K - x, 0),
    },
    1e-5,
)
def put_under_a_gaussian_volatility(random: Random) -> Problem:
    """Schobel and Zhu's model. Where the volatility crosses zero, the spot's noise vanishes and flips.

    The logarithm of a moment of the spot is quadratic in the volatility; Lewis's integral gives the put.
    """
    (H, vol, sd), spot = market(random, 1.0), size(random)
    r, pull, rho = interest(random, H, sd), spread(random, 0.1, 6), random.uniform(-0.9, 0.5)
    shake, mean = sd * spread(random, 0.15, 1.5), sd * spread(random, 0.4, 2)
    moneyness = sd * random.uniform(-1.2, 1.2)

    frequency, weights = rule([*np.geomspace(0.1, 1 / sd, 40), *np.linspace(0, 200 / sd, 301)])
    power, source = 0.5 + 1j * frequency, -(frequency**2 + 0.25) / 2
    speed = pull - rho * shake * power
    root = np.sqrt(speed**2 - 2 * shake**2 * source)
    kept = np.exp(-root)
    below = root + speed + (root - speed) * kept**2
    square = source * (1 - kept**2) / below
    linear = 2 * pull * mean * source * (1 - kept) ** 2 / (root * below)
    lag = (1 - kept) * (root + 2 * speed + (root - 2 * speed) * kept) / (root * below)
    constant = (speed - root - np.log(below / (2 * root))) / 2 + (pull * mean / root) ** 2 * source * (
        1 - lag
    )
    moments = np.exp(power * moneyness + constant + linear * sd + square * sd**2)
    strike = spot * math.exp(-moneyness)  # discounted
    terms = strike * weights * moments / (2 * math.pi * source)

    gradient = [(terms @ power).real / spot, (terms @ (linear + 2 * square * sd)).real * math.sqrt(H)]
    value = _tangent([spot, vol], strike + terms.sum().real, gradient)
    motion = {"H": H, "k": pull / H, "mean": mean / math.sqrt(H), "vol": shake / H, "rho": rho}
    deal = {"r": r, "K": strike * math.exp(r * H)}
    return Problem(motion | deal, [spot, vol], value, (1e-11 * sd + 1e-14) * spot)
