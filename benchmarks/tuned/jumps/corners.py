"""Kinks and steps that move with the state or the solution across the mark; and resets."""

import math

import sympy as sp
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.tuned.jumps.laws import e, normal
from benchmarks.tuned.systems.shared import Keywords, P
from symbsde import Jump

U, G = sp.symbols("U G")


def _gains() -> Keywords:
    jump = Jump(P.rate, {x: x * sp.exp(e)}, e, normal(P.mean, P.size), U, {G: sp.Max(U, 0)})
    return {"drift": 0, "diffusion": P.vol * x, "jumps": [jump], "driver": G, "terminal": x}


@family(_gains, 1e-4)
def charge_on_gains(random: Random) -> Draw:
    """u is proportional to x."""
    p = {"vol": spread(random, 0.05, 0.5), "rate": spread(random, 0.1, 3), "size": spread(random, 0.05, 0.4)}
    p["mean"] = random.uniform(-2, 1) * p["size"]
    d, factor = p["mean"] / p["size"], math.exp(p["mean"] + p["size"] ** 2 / 2)
    y0 = math.exp(p["rate"] * (factor * (1 + ndtr(d + p["size"])) - 1 - ndtr(d)))
    return Draw(p, 1.0, 1.0, y0, z0=p["vol"] * y0, z_uncertainty=1e-12)


def _deductible() -> Keywords:
    jump = Jump(P.rate, {x: x + sp.Max(e - P.K - P.inflation * t, 0)}, e, normal(0, sp.S.One))
    return {"drift": 0, "diffusion": P.vol, "jumps": [jump], "terminal": x}


@family(_deductible, 1e-3, 1e-2)
def claims_above_a_deductible(random: Random) -> Draw:
    p = {"vol": spread(random, 0.1, 2), "rate": spread(random, 0.1, 3), "K": random.uniform(-1, 2)}
    p["inflation"] = spread(random, 1e-5, 0.3)
    mean = quad(lambda k: norm.pdf(k) - k * ndtr(-k), p["K"], p["K"] + p["inflation"])[0] / p["inflation"]
    return Draw(p, 0.0, 1.0, p["rate"] * mean, 1e-9)


def _redrawn() -> Keywords:
    jump = Jump(P.rate, {x: e}, e, normal(0, sp.S.One))
    return {
        "drift": 0,
        "diffusion": 0,
        "jumps": [jump],
        "barriers": {x: (None, P.B)},
        "rebate": 1,
        "terminal": 0,
    }


@family(_redrawn, 1e-2, 1e-1)
def redrawn_beyond_a_barrier(random: Random) -> Draw:
    p = {"rate": spread(random, 0.1, 3), "B": random.uniform(0.1, 2)}
    return Draw(p, 0.0, 1.0, -math.expm1(-p["rate"] * ndtr(-p["B"])))


def _reset() -> Keywords:
    digital = sp.Piecewise((1, x > P.level + P.gap), (0, True))
    return {"drift": 0, "diffusion": 0.1, "jumps": [Jump(P.rate, {x: P.level})], "terminal": digital}


@family(_reset, 1e-2, 1e-1)
def digital_beside_a_reset(random: Random) -> Draw:
    """Given the time s since the last reset, X is normal. Without one it does not get there."""
    p = {"rate": spread(random, 0.5, 15), "level": spread(random, 1, 100), "gap": spread(random, 1e-3, 0.1)}

    def paid(s: float) -> float:
        return float(p["rate"] * math.exp(-p["rate"] * s) * ndtr(-p["gap"] / (0.1 * math.sqrt(s))))

    return Draw(p, 0.0, 1.0, quad(paid, 0, 1, points=[1e-4, 1e-2], epsabs=1e-12)[0], 1e-7)
