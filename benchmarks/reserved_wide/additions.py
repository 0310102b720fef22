"""A ring of regions that trade wealth, which has multiplicative noise."""

from types import SimpleNamespace

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, y
from benchmarks.posing_wide import Array, Estimate, Posed, Values, amount, row, spreads, wide
from benchmarks.reserved.posing import Keywords, P
from benchmarks.reserved_wide.shared import dot, flow, one_factor_z, split, squared, stock_diffusion

REGIONS = 12


def _ring() -> Keywords:
    wealth, z = row("x", REGIONS), row("z", REGIONS + 1)
    flows = [rate * own for rate, own in zip(row("trade", REGIONS), wealth, strict=True)]
    gaps = [(own - wealth[i - 1]) ** 2 for i, own in enumerate(wealth)]
    running = dot(row("toll", REGIONS), [own**2 for own in wealth]) / P.unit**2
    return {
        "x": wealth,
        "z": z,
        "drift": [P.growth * own + flows[i - 1] - flows[i] for i, own in enumerate(wealth)],
        "diffusion": stock_diffusion(wealth),
        "driver": (P.gamma**2 * squared(z) / 2 + running * sp.exp(-P.gamma * y)) / P.gamma,
        "terminal": sp.log(1 + dot(row("envy", REGIONS), gaps) / P.unit**2) / P.gamma,
    }


def _quadratic_form(p: Values, start: Array) -> list[Estimate]:
    """exp(gamma u) solves a linear equation, whose generator keeps 1 + x'Qx in that form."""
    identity = np.eye(REGIONS)
    difference = identity - np.roll(identity, 1, axis=0)
    drift = p.growth * identity - difference * p.trade
    covariance = np.outer(p.common, p.common) + np.diag(p.own**2)
    last = difference.T @ np.diag(p.envy) @ difference
    form = flow(lambda Q: drift.T @ Q + Q @ drift + covariance * Q + np.diag(p.toll), last, p.H)
    scaled = start / p.unit
    value = 1 + scaled @ form @ scaled
    slopes = 2 * scaled * (form @ scaled) / (p.gamma * value)
    return [(np.log(value) / p.gamma, one_factor_z(slopes, p.common, p.own))]


@wide(_ring, _quadratic_form)
def inequality_on_a_trading_ring(random: Random) -> Posed:
    """An entropic cost of the gaps between neighbours. The law is neither normal nor log-normal."""
    H, unit = spread(random, 0.25, 3), amount(random)
    p = SimpleNamespace(
        H=H,
        unit=unit,
        gamma=spread(random, 0.3, 3),
        growth=random.uniform(-0.02, 0.06),
        trade=spreads(random, 0.05, 1, REGIONS),
        envy=spreads(random, 0.1, 1.5, REGIONS),
        toll=spreads(random, 0.005, 0.08, REGIONS) / H,
        **split(random, spreads(random, 0.1, 0.4, REGIONS), 0.1, 0.6),
    )
    return p, unit * spreads(random, 0.6, 1.6, REGIONS)
