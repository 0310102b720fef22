"""Reference values by closed forms, quadrature and integral equations. None of it uses symbsde."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import integrate, special, stats
from scipy.linalg import expm

normal = special.ndtr


def black(forward: float, strike: float, deviation: float) -> float:
    """The undiscounted call on a log-normal variable."""
    d1 = math.log(forward / strike) / deviation + deviation / 2
    return float(forward * normal(d1) - strike * normal(d1 - deviation))


def black_scholes(spot: float, strike: float, rate: float, vol: float, T: float) -> float:
    return math.exp(-rate * T) * black(spot * math.exp(rate * T), strike, vol * math.sqrt(T))


def gaussian_mean(
    function: Callable[[float], float], breaks: Iterable[float] = (), reach: float = 12.0
) -> float:
    """E function(N) for a standard normal N, split at the function's kinks."""
    edges = sorted({*np.linspace(-reach, reach, 13), *(b for b in breaks if abs(b) < reach)})
    pieces = (
        integrate.quad(
            lambda n: function(n) * math.exp(-n * n / 2), a, b, epsabs=1e-14, epsrel=1e-12, limit=200
        )[0]
        for a, b in zip(edges, edges[1:], strict=False)
    )
    return sum(pieces) / math.sqrt(2 * math.pi)


def cir_bond(start: float, speed: float, level: float, vol: float, T: float) -> float:
    """Cox, Ingersoll and Ross (1985)."""
    root = math.sqrt(speed**2 + 2 * vol**2)
    below = (root + speed) * math.expm1(root * T) + 2 * root
    factor = (2 * root * math.exp((root + speed) * T / 2) / below) ** (2 * speed * level / vol**2)
    return factor * math.exp(-2 * math.expm1(root * T) / below * start)


def cev_call(spot: float, strike: float, vol: float, power: float, T: float) -> float:
    """dX = vol X^power dW, absorbed at zero (Schroder 1989)."""
    unit, freedom = (vol * (1 - power)) ** 2 * T, 1 / (1 - power)
    a, c = strike ** (2 * (1 - power)) / unit, spot ** (2 * (1 - power)) / unit
    return float(spot * stats.ncx2.sf(a, freedom + 2, c) - strike * stats.ncx2.cdf(c, freedom, a))


def knock_out_call(spot: float, strike: float, barrier: float, rate: float, vol: float, T: float) -> float:
    """By the method of images, for a barrier on either side."""
    deviation, drift, level = vol * math.sqrt(T), (rate - vol**2 / 2) * T, math.log(barrier / spot)

    def alive_payoff(n: float) -> float:
        end = drift + deviation * n
        if (end - level) * level >= 0:
            return 0.0
        return max(spot * math.exp(end) - strike, 0.0) * -math.expm1(
            -2 * level * (level - end) / deviation**2
        )

    breaks = [(point - drift) / deviation for point in (level, math.log(strike / spot))]
    return math.exp(-rate * T) * gaussian_mean(alive_payoff, breaks)


def heston_call(
    spot: float,
    strike: float,
    rate: float,
    start: float,
    speed: float,
    level: float,
    eta: float,
    rho: float,
    T: float,
) -> float:
    """Lewis's (2000) single Fourier integral."""
    moneyness = math.log(spot / strike) + rate * T

    def integrand(u: float) -> float:
        b, square = speed - rho * eta * (1j * u + 0.5), u * u + 0.25
        root = np.sqrt(b * b + eta**2 * square)
        ratio, decay = (b - root) / (b + root), np.exp(-root * T)
        by_level = speed * level * ((b - root) * T - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        by_start = start * (b - root) * (1 - decay) / (1 - ratio * decay)
        return float(np.exp(1j * u * moneyness + (by_level + by_start) / eta**2).real / square)

    edges = [0, 1, 3, 10, 30, 100, 300, 1000, 5000]
    total = sum(
        integrate.quad(integrand, a, b, epsabs=1e-14, limit=500)[0]
        for a, b in zip(edges, edges[1:], strict=False)
    )
    return spot - math.sqrt(spot * strike) * math.exp(-rate * T / 2) * total / math.pi


def _time_rule() -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on (0, 1) that allow for a square root at each end."""
    nodes, weights = np.polynomial.legendre.leggauss(160)
    return np.sin(math.pi / 4 * (nodes + 1)) ** 2, weights * math.pi / 4 * np.sin(math.pi / 2 * (nodes + 1))


def _d2(ratio: np.ndarray, rate: float, vol: float, time: np.ndarray) -> np.ndarray:
    return (np.log(ratio) + (rate - vol**2 / 2) * time) / (vol * np.sqrt(time))


def exercise_boundary(strike: float, rate: float, vol: float, T: float) -> Callable[[np.ndarray], np.ndarray]:
    """An American put's, by the time left: Kim's integral equation, iterated on Chebyshev points."""
    roots, (share, weights) = math.sqrt(T) * (1 - np.cos(np.linspace(0, math.pi, 49))) / 2, _time_rule()

    def through(levels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        squares = np.polynomial.Chebyshev.fit(roots, np.log(np.append(strike, levels) / strike) ** 2, 48)
        return lambda time: strike * np.exp(-np.sqrt(np.maximum(squares(np.sqrt(time)), 0)))

    left = roots[1:] ** 2
    levels, gaps = strike * np.exp(-vol * roots[1:]), left[:, None] * share
    for _ in range(150):
        ratios = levels[:, None] / through(levels)(left[:, None] - gaps)
        interest = rate * left * ((np.exp(-rate * gaps) * normal(_d2(ratios, rate, vol, gaps))) @ weights)
        d2 = _d2(levels / strike, rate, vol, left)
        levels = strike * (np.exp(-rate * left) * normal(d2) + interest) / normal(d2 + vol * roots[1:])
    return through(levels)


def american_put(spot: float, strike: float, rate: float, vol: float, T: float) -> float:
    """The European put, and the interest on the strike for as long as the spot is below the boundary."""
    boundary, (share, weights) = exercise_boundary(strike, rate, vol, T), _time_rule()
    if spot <= boundary(np.array(T)):
        return strike - spot
    below = normal(-_d2(spot / boundary(T - T * share), rate, vol, T * share))
    premium = rate * strike * T * (np.exp(-rate * T * share) * below) @ weights
    return black_scholes(spot, strike, rate, vol, T) - spot + strike * math.exp(-rate * T) + float(premium)


def merton_call(
    spot: float, strike: float, rate: float, vol: float, T: float, jumps: tuple[float, float, float]
) -> float:
    """Merton's series (1976). `jumps` are their rate, and the mean and deviation of their logarithm."""
    intensity, mean, size = jumps
    gain, total, weight = mean + size**2 / 2, 0.0, math.exp(-intensity * T)
    for count in range(40 + int(3 * intensity * T)):
        forward = spot * math.exp((rate - intensity * math.expm1(gain)) * T + count * gain)
        total += weight * black(forward, strike, math.sqrt(vol**2 * T + count * size**2))
        weight *= intensity * T / (count + 1)
    return math.exp(-rate * T) * total


def regime_calls(
    spot: float, strike: float, rate: float, vols: np.ndarray, generator: np.ndarray, T: float
) -> np.ndarray:
    """From each regime, by Lewis's integral (2001): the characteristic function is a matrix exponential."""
    edges = np.append(0.0, np.geomspace(0.25, 9 / (min(vols) * math.sqrt(T)), 24))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    u, weights = (
        (edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2).ravel(),
        np.outer(np.diff(edges) / 2, weights).ravel(),
    )
    transforms = expm(T * (generator - np.multiply.outer(u**2 + 0.25, np.diag(np.square(vols) / 2)))).sum(
        axis=-1
    )
    integral = (weights * np.cos(u * (math.log(spot / strike) + rate * T)) / (u**2 + 0.25)) @ transforms
    return spot - math.sqrt(spot * strike) * math.exp(-rate * T / 2) / math.pi * integral
