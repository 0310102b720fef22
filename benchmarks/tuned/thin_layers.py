"""A fast control that acts otherwise in a thin layer beside a barrier."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.optimize import brentq

from benchmarks.family import Draw, Random, family, spread, x, y

p, r, mu, vol, top = sp.symbols("p r mu vol top")


def _payout() -> dict[str, Any]:
    surplus = {"drift": mu, "diffusion": vol, "barriers": {x: (0, None)}}
    return surplus | {"gradient": p, "driver": top * sp.Max(1 - p, 0) - r * y, "terminal": 0, "T": sp.oo}


@family(_payout, 1e-4, 1e-2)
def dividends_at_a_bounded_rate(random: Random) -> Draw:
    """Asmussen and Taksar's insurer, who pays out above a level: control, a barrier and an infinite T."""
    income, i = spread(random, 0.1, 100), spread(random, 0.02, 0.2)
    s, most = income * spread(random, 0.5, 5), income * spread(random, 2, 1e4)
    roots = np.roots([s**2 / 2, income, -i])
    decay = -2 * i / (most - income + math.hypot(most - income, s * math.sqrt(2 * i)))

    def scale(place: float, order: int) -> float:
        return float((np.sign(roots) * roots**order) @ np.exp(roots * place))

    at_level = (income + s**2 / 2 * decay) / i  # the equation there, where u' = 1
    level = brentq(lambda b: scale(b, 0) / scale(b, 1) - at_level, 0, 50 / max(roots), xtol=1e-14 * s)
    start = level * random.uniform(0.05, 1)
    u, slope = scale(start, 0) / scale(level, 1), scale(start, 1) / scale(level, 1)
    return Draw(
        {"mu": income, "vol": s, "r": i, "top": most}, start, math.inf, u, 1e-9, [s * slope], 1e-9 * s
    )
