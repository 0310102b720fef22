"""This family crosses a payment on exercise with two regimes, a reflecting wall and an infinite horizon.

On each side of the free boundary, every component is a sum of powers of x. Smooth pasting fixes the boundary.
"""

import math
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.optimize import brentq

from benchmarks.family import Draw, Random, family, spread, x

Values = NDArray[np.float64]
put, halted_put, fee, halted_fee = sp.symbols("put halted_put fee halted_fee")
mu, vol, halted_vol, r, halts, resumes = sp.symbols("mu vol halted_vol r halts resumes")
K, cap, fixed, share = sp.symbols("K cap fixed share")


def claim(q: dict[str, float], boundary: float, constant: float, linear: float, place: float) -> Values:
    """Returns the value of constant + linear x, paid once x is below the boundary while the market is open.

    The rows are the open and the halted market, and the columns are u and its slope in the logarithm of x.
    The boundary and the place are logarithms of x.
    """
    top = math.log(q["cap"])
    opened, halted = (
        np.array([q[noise] ** 2 / 2, q["mu"] - q[noise] ** 2 / 2, -q["r"] - q[rate]])
        for noise, rate in (("vol", "halts"), ("halted_vol", "resumes"))
    )
    powers = np.roots(np.polysub(np.polymul(opened, halted), [q["halts"] * q["resumes"]])).real
    # Either regime's equation gives the mode of a power, and the one with less cancellation is used.
    first, second = np.polyval(opened, powers), np.polyval(halted, powers)
    modes = np.where(abs(first) > abs(second), [[q["halts"]] * 4, -first], [-second, [q["resumes"]] * 4])
    modes /= abs(modes).max(axis=0)
    bounded = np.roots(halted).real.max()

    def above(at: float) -> Values:
        """Returns an array by regime, order of derivative and mode."""
        values = modes * np.exp(powers * (at - np.where(powers > 0, top, boundary)))
        return np.stack([values, powers * values], axis=1)

    def below(at: float) -> Values:
        """Returns the payment, and the value of receiving it as soon as the halt ends."""
        terms = np.array([[constant, 0], [linear * math.exp(at)] * 2])
        return np.array([terms.sum(axis=0), -q["resumes"] / np.polyval(halted, [0, 1]) @ terms])

    # Below the boundary, the halted value differs from `below` by a multiple of the one bounded power.
    inside, outside, matching = above(boundary), below(boundary), np.array([bounded, -1])
    conditions = np.vstack([inside[0, 0], matching @ inside[1], above(top)[:, 1]])
    weights = np.linalg.solve(conditions, [outside[0, 0], matching @ outside[1], 0, 0])
    if place >= boundary:
        return above(place) @ weights
    excess = (inside[1, 0] @ weights - outside[1, 0]) * math.exp(bounded * (place - boundary))
    return below(place) + excess * np.array([[0, 0], [1, bounded]])


def free_boundary(q: dict[str, float]) -> float:
    """Returns the logarithm of the price at which the put pastes smoothly onto its payoff."""

    def kink(boundary: float) -> float:
        return float(claim(q, boundary, q["K"], -1, boundary)[0, 1] / math.exp(boundary) + 1)

    highest = math.log(min(q["K"], q["cap"]))
    return float(brentq(kink, highest - 12, highest, xtol=1e-14))


def _halted_market() -> dict[str, Any]:
    gammas, payoff = sp.symbols("gamma:4"), sp.Max(K - x, 0)
    extra = (halted_vol**2 - vol**2) / 2 * x**2
    return {
        "y": [put, halted_put, fee, halted_fee],
        "hessian": list(gammas),
        "drift": mu * x,
        "diffusion": vol * x,
        "driver": [
            -r * put + halts * (halted_put - put),
            -r * halted_put + resumes * (put - halted_put) + extra * gammas[1],
            -r * fee + halts * (halted_fee - fee),
            -r * halted_fee + resumes * (fee - halted_fee) + extra * gammas[3],
        ],
        "terminal": [payoff, payoff, 0, 0],
        "obstacle": [payoff, None, None, None],
        "on_exercise": [None, None, fixed + share * x, None],
        "reflecting": {x: (None, cap)},
        "T": sp.oo,
        "parameters": {K: 1, cap: 2, mu: 0.02, r: 0.05},
    }


@family(_halted_market, 1e-3, 1e-2)
def delivery_fee_on_a_perpetual_put_with_halts_and_a_cap(random: Random) -> Draw:
    """A broker earns a fee when a perpetual put is exercised, which it cannot be while the market is halted.

    The price has another volatility during a halt, and a cap reflects it. About one start in seven lies in
    the exercise region.
    """
    q = {"vol": spread(random, 0.05, 0.8), "r": spread(random, 0.005, 0.3), "K": spread(random, 0.05, 5000)}
    q |= {"halted_vol": q["vol"] * spread(random, 0.4, 3), "mu": q["r"] - spread(random, 0.001, 0.15)}
    q |= {"halts": spread(random, 0.02, 5), "resumes": spread(random, 0.1, 50)}
    q |= {"fixed": q["K"] * spread(random, 1e-4, 0.1), "share": spread(random, 1e-3, 0.3)}
    reach = min(q["vol"] / math.sqrt(2 * q["r"]), 1)
    q["cap"] = q["K"] * math.exp(reach * random.uniform(-0.3, 2.5))
    boundary = free_boundary(q)
    room = math.log(q["cap"]) - boundary
    place = boundary + min(room, 3 * reach) * spread(random, 0.01, 1) * (-1 if random.random() < 0.15 else 1)
    payments = (q["K"], -1), (q["fixed"], q["share"])
    found = np.vstack([claim(q, boundary, constant, linear, place) for constant, linear in payments])
    z0 = q["vol"] * found[:, 1:]
    return Draw(q, math.exp(place), math.inf, found[:, 0], 1e-7, z0, 1e-7 * abs(z0).max())
