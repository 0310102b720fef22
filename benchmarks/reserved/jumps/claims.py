"""Contracts on insurance claims and other sudden losses."""

import math

import numpy as np
import sympy as sp
from scipy import stats
from scipy.special import ndtr, wofz

from benchmarks.family import Draw, Random, family, spread, x, y
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    on_a_line,
    panels,
    settled,
    signed,
)
from symbsde import Jump


def gamma_density() -> sp.Expr:
    return sp.Piecewise((P.e ** (P.shape - 1) * sp.exp(-P.e) / sp.gamma(P.shape), P.e > 0), (0, True))


def _loaded() -> Keywords:
    density = sp.exp(-(P.e**2) / 2) / sp.sqrt(2 * sp.pi)
    shock = Jump(
        P.rate,
        {x: x * sp.exp(P.mean + P.width * P.e)},
        mark=P.e,
        density=density,
        change=P.U,
        integrals={P.harm: sp.Max(P.U, 0), P.relief: sp.Max(-P.U, 0)},
    )
    return {
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "jumps": [shock],
        "driver": P.loading * P.harm + P.haircut * P.relief - P.r * y,
        "terminal": sp.Min(sp.Max(P.K - x, 0), P.K - P.bottom),
        "parameters": {P.K: 1},
    }


def _loaded_answer(p: Params, x0: float, T: float, reach: float) -> Pair:
    """The value falls with x, so the driver only changes the rates of falls and of rises."""
    vol, ratio = p["vol"], p["mean"] / p["width"]

    def one_side(sign: int, s: Array) -> Array:
        scaled = wofz(-1j * sign * (ratio + p["width"] * s) / math.sqrt(2))
        return math.exp(-(ratio**2) / 2) * scaled / 2 - ndtr(sign * ratio)

    def transform(s: Array) -> Array:
        jumps = (1 + p["loading"]) * one_side(-1, s) + (1 - p["haircut"]) * one_side(1, s)
        growth = p["mu"] * s + vol**2 / 2 * s * (s - 1) + p["rate"] * jumps - p["r"]
        puts = p["K"] * (x0 / p["K"]) ** s - p["bottom"] * (x0 / p["bottom"]) ** s
        return np.exp(T * growth) * puts / (s * (s - 1))

    value, slope = on_a_line(transform, 0.5, vol * math.sqrt(T), reach)
    return value, vol * slope


@family(_loaded, 1e-6)
def guarantee_layer_with_loaded_harmful_shocks(random: Random) -> Draw:
    """The writer charges more for jumps that raise the liability, and gives less credit for the others."""
    T, vol, width = spread(random, 0.1, 10), spread(random, 0.04, 0.4), spread(random, 0.02, 0.35)
    count, K = spread(random, 0.02, 1) / width, spread(random, 1, 1000)
    p = {"rate": count / T, "width": width, "mean": width * random.uniform(-1.5, 0.5), "vol": vol, "K": K}
    p |= {"loading": spread(random, 0.05, 3), "haircut": random.uniform(0, 0.95)}
    p |= {"mu": signed(random, 0.005, 0.1), "r": spread(random, 0.002, 0.08)}
    deviation = math.sqrt(vol**2 * T + count * (width**2 + p["mean"] ** 2))
    p |= {"bottom": K * math.exp(-deviation * spread(random, 0.05, 3))}
    x0 = K * math.exp(deviation * random.uniform(-1, 2))
    return settled(p, x0, T, _loaded_answer(p, x0, T, 30), _loaded_answer(p, x0, T, 38))


def _equity_put() -> Keywords:
    landing = {x: x * sp.exp(-P.impact * P.size * P.e), P.losses: P.losses + P.size * P.e}
    share = sp.Min(sp.Max(P.losses - P.trigger, 0) / P.layer, 1)
    return {
        "x": [x, P.losses],
        "drift": [P.mu * x, 0],
        "diffusion": [[P.vol * x], [0]],
        "jumps": [Jump(P.rate, landing, mark=P.e, density=gamma_density())],
        "driver": -P.r * y,
        "terminal": share * sp.Max(P.K - x, 0),
        "parameters": {P.shape: 2},
    }


def _equity_put_answer(p: Params, x0: list[float], T: float, order: int) -> Pair:
    """Given the losses, the put is Black's. They start below the trigger, so a quiet season pays 0."""
    counts, size, deviation = np.arange(1, 60)[:, None], p["size"], p["vol"] * math.sqrt(T)
    low = p["trigger"] - x0[1]
    edges = np.append(low * 2.0 ** np.arange(8), [low + p["layer"], size * (60 + 60 * p["shape"])])
    added, weights = panels(np.sort(edges), min(size, deviation / p["impact"]), order)
    law = stats.poisson.pmf(counts, p["rate"] * T) * stats.gamma.pdf(added, counts * p["shape"], scale=size)
    weights = weights * law.sum(0) * np.minimum((added - low) / p["layer"], 1) * math.exp(-p["r"] * T)
    drop = p["mu"] * T - p["impact"] * added
    d = (math.log(x0[0] / p["K"]) + drop) / deviation + deviation / 2
    stock = weights @ (x0[0] * np.exp(drop) * ndtr(-d))
    return p["K"] * weights @ ndtr(deviation - d) - stock, -p["vol"] * stock


@family(_equity_put, 1e-4, 1e-2)
def catastrophe_equity_put_phased_in_by_losses(random: Random) -> Draw:
    """One mark moves both states, and the losses have no noise of their own."""
    T, count, shape = spread(random, 0.25, 5), spread(random, 0.1, 5), spread(random, 0.7, 6)
    mean, vol, K = spread(random, 0.1, 500), spread(random, 0.1, 0.5), spread(random, 5, 200)
    p = {"rate": count / T, "shape": shape, "size": mean / shape, "vol": vol, "K": K}
    p |= {"impact": spread(random, 0.01, 0.3) / mean, "r": spread(random, 0.002, 0.08)}
    p |= {"mu": spread(random, 0.01, 0.15), "layer": mean * spread(random, 0.2, 4)}
    p |= {"trigger": mean * (1 + count) * spread(random, 0.3, 1.8)}
    x0 = [K * math.exp(vol * math.sqrt(T) * random.uniform(-0.7, 1.3)), p["trigger"] * random.uniform(0, 0.9)]
    return settled(p, x0, T, _equity_put_answer(p, x0, T, 8), _equity_put_answer(p, x0, T, 12))
