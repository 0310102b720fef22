"""A law that grows by many decades. It is refused, where levels would agree on a wrong value."""

from typing import Any

import mpmath as mp
import sympy as sp
from scipy import optimize

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import Real
from benchmarks.reserved.posing import P, Problem, reserved, size


@reserved(
    lambda: {
        "drift": P.r * x,
        "diffusion": P.vol * P.K * (x / P.K) ** P.beta,
        "domain": {x: (0, None)},
        "driver": -P.r * y,
        "terminal": sp.Max(P.K - x, 0),
        "obstacle": sp.Max(P.K - x, 0),
    }
)
def cev_put_without_an_end(random: Random) -> Problem:
    """The horizon is so long that the put is within K exp(-36) of the perpetual one.

    Reduction of order from the solution x gives the falling solution, an incomplete gamma function.
    With beta below a half and much noise, the holder waits for default.
    """
    K, r, vol = size(random), spread(random, 0.02, 0.25), spread(random, 0.1, 1)
    beta = random.uniform(0.1, 0.95)
    power = 2 * (1 - beta)
    steepness = 2 * r / (power * vol**2)

    def falling(level: Real) -> Real:
        clock = steepness * mp.mpf(level) ** power
        return level * mp.gammainc(-1 / mp.mpf(power), clock) * mp.mpf(steepness) ** (1 / power) / power

    def misfit(level: float) -> float:
        """Zero where the value meets the payoff smoothly."""
        with mp.workdps(40):
            return float(falling(level) * mp.exp(steepness * mp.mpf(level) ** power) - 1 + level)

    boundary = optimize.brentq(misfit, 1e-14, 1, xtol=1e-15) if misfit(1e-14) < 0 else 1e-14

    def value(p: Any, x: Real) -> Real:
        return p.K * (1 - boundary) * falling(x / p.K) / falling(boundary)

    params = {"H": spread(random, 36, 100) / r, "K": K, "r": r, "vol": vol, "beta": beta}
    return Problem(params, K * (boundary + (1 - boundary) * spread(random, 0.03, 2.5)), value)
