"""A levy that `on_exercise` sets, which falls steeply away from the free boundary."""

import math
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.reserved.crossed_insurance import EXPONENTIAL, Values, e
from symbsde import Jump

option, fee, mu, vol, r, K, levy, impatience, rises, rise = sp.symbols(
    "option fee mu vol r K levy impatience rises rise"
)


def _investment() -> dict[str, Any]:
    gain = sp.Max(x - K, 0)
    return {
        "y": [option, fee],
        "drift": mu * x,
        "diffusion": vol * x,
        "jumps": [Jump(rises, {x: x * sp.exp(rise * e)}, mark=e, density=EXPONENTIAL)],
        "driver": [-r * option, -(r + impatience) * fee],
        "terminal": [gain, 0],
        "obstacle": [gain, None],
        "on_exercise": [None, levy * x],
        "T": sp.oo,
        "parameters": {mu: 0, rise: 0.1},
    }


@family(_investment, 1e-3, 1e-2)
def levy_on_a_project_awaiting_discoveries(random: Random) -> Draw:
    """The state takes a share of the project's value when its owner invests.

    This crosses `on_exercise`, jumps and an infinite T. The threshold is Mordecki's.
    """
    s, i, often = spread(random, 0.08, 0.5), spread(random, 0.03, 0.15), spread(random, 0.02, 2)
    size, cost, share = spread(random, 0.02, 0.25), spread(random, 0.1, 1000), spread(random, 0.01, 0.3)
    drift, extra = i - spread(random, 0.02, 0.12) - often * size / (1 - size), spread(random, 0.002, 0.1)

    def powers(discount: float) -> Values:
        cubic = np.polyadd(np.polymul([s**2 / 2, drift - s**2 / 2, -often - discount], [-size, 1]), [often])
        return np.sort(np.roots(cubic).real)[1:]

    level = cost * (1 - size) * float(np.prod(powers(i) / (powers(i) - 1)))
    ratio = 1 / (1 + spread(random, 0.03, 1))

    def claim(discount: float, fixed: float, part: float) -> list[float]:
        """Returns u and Z for a payment of fixed + part x once the threshold is passed."""
        own = powers(discount)
        sides = [fixed + part * level, fixed + part * level / (1 - size)]
        terms = np.linalg.solve([np.ones(2), 1 / (1 - size * own)], sides) * ratio**own
        return [terms.sum(), s * terms @ own]

    both = np.array([claim(i, -cost, 1), claim(i + extra, 0, share)])
    q = {"vol": s, "r": i, "rises": often, "rise": size, "K": cost, "mu": drift}
    q |= {"levy": share, "impatience": extra}
    return Draw(q, level * ratio, math.inf, both[:, 0], 1e-9, both[:, 1:], 1e-10 * cost)
