"""Exercise dates under nonlinear drivers, each of which a transform or a sign makes linear."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, x, y
from benchmarks.reserved.answers import (
    bermudan,
)
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    either,
    interest,
    lognormal,
    market,
    reserved,
    size,
    z,
)


def dated(count: int, payoff: sp.Expr, side: str = "obstacle") -> Keywords:
    return {
        "z": z,
        "terminal": payoff,
        side: payoff,
        "exercise_times": [P.H * n / count for n in range(1, count)],
    }


@reserved(
    lambda: (
        lognormal()
        | dated(5, sp.Max(P.K - x, 0))
        | {"driver": -P.r * y + P.doubt * sp.Abs(z), "barriers": {x: (None, P.B)}, "parameters": {P.B: 2}}
    ),
    1e-5,
)
def bermudan_knock_out_under_ambiguity(random: Random) -> Problem:
    """The value falls with the spot, so the chosen drift is constant."""
    (H, vol, sd), start = market(random, 2), size(random)
    r, doubt, barrier = interest(random, H, sd), either(random, 0.05, 1.2), spread(random, 0.1, 2.5)
    kink = random.uniform(-1, barrier + 0.3)
    K, drift = start * math.exp(sd * kink), r * H / sd - sd / 2 - doubt
    held = bermudan(lambda n: K * np.maximum(-np.expm1(sd * (n - kink)), 0), [kink], drift, r * H, 5, barrier)
    params = {
        "H": H,
        "vol": vol,
        "r": r,
        "K": K,
        "B": start * math.exp(sd * barrier),
        "doubt": doubt / math.sqrt(H),
    }
    return Problem(
        params, start, lambda _, x: held(np.log(x / start) / sd), 1e-11 * K * min(sd, 1) + 1e-15 * K
    )


@reserved(
    lambda: (
        lognormal(P.mu)
        | dated(3, sp.Max(x, P.face), "upper_obstacle")
        | {"driver": -P.gamma * z**2 / (2 * y) - P.r * y}
    ),
    1e-5,
)
def callable_convertible_by_power_utility(random: Random) -> Problem:
    """Y^(1 - gamma) solves a linear problem, in which the issuer maximises."""
    (H, vol, sd), start = market(random, 1.5), size(random)
    r, mu, kink = interest(random, H, sd / 2), interest(random, H, sd), random.uniform(-1.5, 1.5)
    power, face = -min(spread(random, 0.5, 15), 2 / sd), start * math.exp(sd * kink)
    held = bermudan(
        lambda n: np.exp(power * sd * np.maximum(n - kink, 0)), [kink], mu * H / sd - sd / 2, power * r * H, 3
    )
    params = {"H": H, "vol": vol, "r": r, "mu": mu, "face": face, "gamma": 1 - power}
    return Problem(
        params, start, lambda _, x: face * held(np.log(x / start) / sd) ** (1 / power), 1e-11 * face
    )
