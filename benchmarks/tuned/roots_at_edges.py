"""A driver that moves a square-root state by the root of its distance from the edge."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, y
from benchmarks.reserved.desk_trades import Curve, diffused, posed, reverting_deviation
from benchmarks.reserved.posing import Keywords, P, Problem, either, reserved, v, z

_INDEX_TENOR = 30 / 365


def _index_call() -> Keywords:
    return {
        "x": v,
        "z": z,
        "drift": P.kappa * (P.theta - v),
        "diffusion": P.xi * sp.sqrt(v),
        "driver": -P.r * y + P.sharpe * sp.Abs(z),
        "terminal": sp.Max(sp.sqrt(P.share * v + (1 - P.share) * P.theta) - P.strike, 0),
    }


@reserved(_index_call, tightest=1e-5)
def good_deal_call_on_a_volatility_index(random: Random) -> Problem:
    """The bid or the ask at a bound on the Sharpe ratio, often far on the wrong side of Feller's condition.

    The value rises with v, so the driver adds a drift in sqrt(v): u is not affine, and has a term in v^1.5.
    """
    H, kappa, theta = spread(random, 1 / 52, 5), spread(random, 0.3, 30), spread(random, 0.005, 0.5)
    dimension = spread(random, 0.2, 10)
    xi = math.sqrt(4 * kappa * theta / dimension)
    sharpe = either(random, 0.05, 1.5) / max(1, math.sqrt(min(H, 2 / kappa)))
    share = -math.expm1(-kappa * _INDEX_TENOR) / (kappa * _INDEX_TENOR)
    v0 = theta * spread(random, 0.05, 4)
    deviation = reverting_deviation(xi / 2, kappa / 2, H)
    forward = math.sqrt(theta + (v0 - theta) * math.exp(-kappa * H))
    kink = max(forward + random.uniform(-1, 1.5) * deviation, 0.3 * forward)

    def index(root: Any) -> Any:
        return np.sqrt(share * root**2 + (1 - share) * theta)

    def drift(root: np.ndarray) -> np.ndarray:
        return (dimension - 1) * xi**2 / (8 * root) - kappa * root / 2 + sharpe * xi / 2

    r, strike = spread(random, 2e-3, 0.1), index(kink)
    p = SimpleNamespace(H=H, kappa=kappa, theta=theta, xi=xi, sharpe=sharpe, share=share, r=r, strike=strike)

    def answer(resolution: int) -> Curve:
        reach = (7 + resolution) * deviation
        low, high = max(min(math.sqrt(v0), kink) - reach, 0), max(math.sqrt(v0), kink) + reach
        # The index has branch points near the origin, so the panels shrink towards a low strike.
        near = [kink * 2**k for k in range(1, 6) if kink * 2**k < deviation]
        below = np.linspace(low, kink, math.ceil((kink - low) / deviation / 2) + 1)
        above = np.linspace(max([kink, *near]), high, 8)
        edges = np.unique([*below, *near, *above])
        mean = diffused(
            edges, xi / 2, drift, lambda s: np.maximum(index(s) - strike, 0), H, False, resolution
        )
        return lambda start: math.exp(-r * H) * mean(np.sqrt(start))

    return posed(p, [v0], xi * math.sqrt(v0), answer)
