"""Sources that kink where another component changes its sign, at a place that hardly moves."""

import math

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.reserved.systems.shared import (
    Keywords,
    P,
    Params,
    adjustment_drivers,
    adjustments,
    settled,
    signed,
)


def _forward() -> Keywords:
    return adjustment_drivers() | {"drift": P.b * x, "diffusion": P.vol * x, "terminal": [x - P.K, 0, 0]}


def _forward_answer(p: Params, x0: float, T: float) -> Draw:
    found = [adjustments(x0 * math.exp(p["b"] * T), p["vol"], p, T, rtol) for rtol in (1e-10, 1e-12)]
    return settled(p, x0, T, *((y0, p["vol"] * slope) for y0, slope in found))


@family(_forward, 1e-6)
def basis_points_of_cva_and_dva_on_an_outright(random: Random) -> Draw:
    """The adjustments are far smaller than the trade, and their sources kink along a moving line."""
    T, vol, x0 = spread(random, 0.1, 30), spread(random, 0.03, 0.4), spread(random, 0.01, 1e4)
    p = {"vol": vol, "b": signed(random, 0.002, 0.06), "r": random.uniform(-0.01, 0.08)}
    p |= {"theirs": spread(random, 1e-3, 1), "ours": spread(random, 1e-4, 0.1)}
    p["loss"] = random.uniform(0.3, 0.9)
    p["K"] = x0 * math.exp(p["b"] * T + signed(random, 0.02, 1.8) * vol * math.sqrt(T))
    return _forward_answer(p, x0, T)
