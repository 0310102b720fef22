"""Jumps in equity, credit and energy."""

import math

import numpy as np
import sympy as sp
from scipy.linalg import expm
from scipy.special import loggamma

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    clipped_exponential,
    flow,
    on_a_line,
    settled,
    signed,
)
from symbsde import Jump, Table

_EXPONENTIAL = sp.Piecewise((sp.exp(-P.e), P.e > 0), (0, True))


def _gaps() -> Keywords:
    """The strike accretes at g. The terminal value is the perpetual one, so the threshold moves with it."""
    index = sp.exp(P.g * t)
    s = x / (index * P.edge)
    waiting = index * (P.A * s**-P.slow + P.B * s**-P.fast)
    return {
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "jumps": [Jump(P.rate, {x: x * sp.exp(-P.size * P.e)}, mark=P.e, density=_EXPONENTIAL)],
        "driver": -P.r * y,
        "terminal": sp.Piecewise((waiting, s > 1), (P.K * index - x, True)),
        "obstacle": sp.Max(P.K * index - x, 0),
        "parameters": {sp.Symbol(k): v for k, v in _gaps_terms(100, 0.2, 0.05, 0.01, 1, 0.1).items()},
        "x0": 100,
    }


def _gaps_terms(K: float, vol: float, r: float, g: float, rate: float, size: float) -> Params:
    """The threshold is K E[exp(running minimum)], and the minimum is a mixture of two exponentials."""
    mu = r + rate * size / (1 + size)
    cubic = np.polymul([vol**2 / 2, mu - g - vol**2 / 2, g - r - rate], [size, 1])
    fast, slow = (-np.sort(np.roots(np.polyadd(cubic, [rate])).real)[:2]).tolist()
    edge = K * (1 + size) * slow * fast / ((1 + slow) * (1 + fast))
    B = (edge - slow * (K - edge)) / (fast - slow)
    p = {"K": K, "vol": vol, "r": r, "g": g, "rate": rate, "size": size, "mu": mu}
    return p | {"edge": edge, "slow": slow, "fast": fast, "A": K - edge - B, "B": B}


def _gaps_answer(p: Params, x0: float, T: float) -> Draw:
    if x0 <= p["edge"]:
        exact = np.array(p["K"] - x0), np.array(-p["vol"] * x0)
    else:
        powers = -np.array([p["slow"], p["fast"]])
        terms = np.array([p["A"], p["B"]]) * (x0 / p["edge"]) ** powers
        exact = terms.sum(), p["vol"] * terms @ powers
    return settled(p, x0, T, exact, exact)


@family(_gaps, 1e-4)
def accreting_put_gapped_through_its_threshold(random: Random) -> Draw:
    K, vol, r = spread(random, 1, 1000), spread(random, 0.04, 0.5), spread(random, 0.01, 0.12)
    size = spread(random, 0.01, 0.5)
    p = _gaps_terms(K, vol, r, r * random.uniform(-0.5, 0.7), spread(random, 0.02, 1) / size, size)
    x0 = p["edge"] * math.exp(spread(random, 0.01, 2) * min(1 / p["slow"], 1))
    return _gaps_answer(p, x0, spread(random, 0.05, 10))


def _spikes() -> Keywords:
    season = sp.Function("season")
    return {
        "x": [x, P.v],
        "drift": [-P.pull * x, -P.fade * P.v],
        "diffusion": [[P.vol], [0]],
        "jumps": [Jump(season(t), {P.v: P.v + P.size * P.e}, mark=P.e, density=_EXPONENTIAL)],
        "terminal": sp.Max(P.F * sp.exp(x + P.v) - P.K, 0),
        "x0": [0, 0],
        "parameters": {season: Table([0, 0.5], [1, 2], kind="step"), P.size: 0.2},
    }


@family(_spikes, 1e-4)
def peak_power_cap_into_the_spike_season(random: Random) -> Draw:
    """The put by Fourier inversion, and the call by parity."""
    T, size, F = spread(random, 0.02, 1), spread(random, 0.04, 0.45), spread(random, 10, 300)
    pull, fade, deviation = spread(random, 0.1, 5) / T, spread(random, 0.5, 60) / T, spread(random, 0.06, 0.5)
    knots = T * np.array([0, random.uniform(0.1, 0.5), random.uniform(0.6, 0.97), 1])
    rates = np.array([spread(random, 0.02, 1.5) * fade for _ in range(3)])
    vol = deviation * math.sqrt(-2 * pull / math.expm1(-2 * pull * T))
    x0 = [deviation * random.uniform(-1, 1), size * random.uniform(0, 3)]
    centre = x0[0] * math.exp(-pull * T) + x0[1] * math.exp(-fade * T)
    K = F * math.exp(centre + random.uniform(-1, 1.5) * (deviation + size))

    def moment(s: Array) -> Array:
        spikes = -np.diff(np.log(1 - size * np.outer(s, np.exp(-fade * (T - knots))))) @ rates / fade
        return np.exp(s * (centre + math.log(F / K)) + (s * deviation) ** 2 / 2 + spikes)

    def at(reach: float) -> Pair:
        put, slope = on_a_line(lambda s: K * moment(s) / (s * (s - 1)), 1, deviation, reach)
        forward = K * moment(np.ones(1))[0]
        return put + forward - K, vol * math.exp(-pull * T) * (slope + forward)

    p = {"pull": pull, "fade": fade, "vol": vol, "size": size, "F": F, "K": K}
    p["season"] = Table(knots[:-1].tolist(), rates.tolist(), kind="step")
    return settled(p, x0, T, at(30), at(37))


def _contagion() -> Keywords:
    density = sp.Piecewise((P.e ** (P.shape - 1) * sp.exp(-P.e) / sp.gamma(P.shape), P.e > 0), (0, True))
    return {
        "drift": P.pull * (P.level - x),
        "diffusion": P.vol * sp.sqrt(x),
        "jumps": [Jump(P.base + P.excite * x, {x: x + P.size * P.e}, mark=P.e, density=density)],
        "driver": x * (P.loss - y) - P.r * y,
        "terminal": 0,
        "parameters": {P.shape: 2, P.size: 0.1},
    }


def _contagion_answer(p: Params, x0: float, T: float) -> Draw:
    """Survival is exponential-affine, and the protection leg follows from it by parts."""

    def slope(time: float, state: Array) -> Array:
        A, B = state[:2]
        kick = math.expm1(-p["shape"] * math.log1p(p["size"] * B))
        alive = math.exp(-A - B * x0 - p["r"] * time)
        growth = 1 - p["pull"] * B - (p["vol"] * B) ** 2 / 2 - p["excite"] * kick
        return np.array([p["pull"] * p["level"] * B - p["base"] * kick, growth, alive, B * alive])

    def at(rtol: float) -> Pair:
        A, B, annuity, weighted = flow(slope, np.zeros(4), T, rtol)
        alive = math.exp(-A - B * x0 - p["r"] * T)
        z0 = p["vol"] * math.sqrt(x0) * (B * alive + p["r"] * weighted)
        return p["loss"] * (1 - alive - p["r"] * annuity), p["loss"] * z0

    return settled(p, x0, T, at(1e-11), at(1e-13))


@family(_contagion, 1e-6)
def protection_leg_on_a_self_exciting_hazard(random: Random) -> Draw:
    """A shape below 1 makes the density infinite at 0. Feller's condition may fail."""
    pull, level, shape = spread(random, 0.1, 5), spread(random, 0.002, 0.2), spread(random, 0.5, 8)
    mean = level * spread(random, 0.2, 10)
    p = {"pull": pull, "level": level, "shape": shape, "size": mean / shape, "base": spread(random, 0.01, 2)}
    p |= {"vol": math.sqrt(2 * pull * level * spread(random, 0.02, 3)), "r": spread(random, 0.003, 0.08)}
    p |= {"excite": random.uniform(0.05, 0.95) * pull / mean, "loss": random.uniform(0.3, 0.9)}
    return _contagion_answer(p, level * spread(random, 0.1, 5), spread(random, 0.25, 10))


def _band() -> Keywords:
    density = sp.Piecewise((1 / (2 * P.half), sp.Abs(P.e - P.mean) < P.half), (0, True))
    premium = {P.G: (sp.exp(P.g * P.U) - 1) / P.g - P.U}
    return {
        "z": P.z,
        "drift": P.mu,
        "diffusion": P.vol,
        "jumps": [Jump(P.rate, {x: x + P.e}, mark=P.e, density=density, change=P.U, integrals=premium)],
        "driver": P.G + P.g * P.z**2 / 2,
        "terminal": sp.Min(sp.Max(x, 0), P.cap),
    }


def _band_answer(p: Params, x0: float, T: float) -> Draw:
    """exp(g y) solves the linear equation."""
    g, deviation = p["g"], p["vol"] * math.sqrt(T)
    total = deviation + (abs(p["mean"]) + p["half"]) * math.sqrt(1 + p["rate"] * T)

    def transform(s: Array) -> Array:
        kick = np.exp(s * p["mean"]) * np.sinh(s * p["half"]) / (s * p["half"]) - 1
        exponent = s * (x0 + p["mu"] * T) + (s * deviation) ** 2 / 2 + p["rate"] * T * kick
        return np.exp(exponent) * clipped_exponential(s, g, p["cap"])

    def at(reach: float) -> Pair:
        w, slope = on_a_line(transform, 1 / (total + p["cap"]), deviation, reach)
        w = w + math.exp(g * p["cap"])
        return np.log(w) / g, p["vol"] * slope / (g * w)

    return settled(p, x0, T, at(30), at(37), 1e-9)


@family(_band, 1e-6)
def averse_layer_under_boxcar_revisions(random: Random) -> Draw:
    """Narrow jumps and little diffusion leave the value with ripples, one for each count of jumps."""
    T, s, count = spread(random, 0.05, 10), spread(random, 0.01, 100), spread(random, 0.1, 50)
    unit, cap = s / math.sqrt(1 + count), s * spread(random, 0.2, 3)
    p = {"rate": count / T, "mean": unit * signed(random, 0.2, 1), "half": unit * spread(random, 0.03, 1.5)}
    p |= {"vol": s * spread(random, 0.03, 1) / math.sqrt(T), "cap": cap, "g": signed(random, 0.1, 5) / cap}
    p["mu"] = -p["rate"] * p["mean"] * random.uniform(0.8, 1)
    return _band_answer(p, cap * random.uniform(0, 1.2), T)


def _crisis() -> Keywords:
    """The price jumps only as the regime changes, so the drivers swap or cancel the shared jumps."""
    changes = [P.U1, P.U2]
    crash = Jump(
        P.onset,
        {x: x * sp.exp(P.width * P.e - P.drop)},
        mark=P.e,
        density=sp.exp(P.e - sp.exp(P.e)),
        change=changes,
        integrals={P.into: P.U2 - P.U1, P.idle2: P.U2},
    )
    changes = [P.V1, P.V2]
    rally = Jump(P.relief, {x: x * P.bounce}, change=changes, integrals={P.out: P.V1 - P.V2, P.idle1: P.V1})
    return {
        "y": [P.y1, P.y2],
        "drift": P.mu * x,
        "diffusion": P.vol * x,
        "jumps": [crash, rally],
        "driver": [
            P.onset * (P.y2 - P.y1) + P.into - P.idle1 - P.r * P.y1,
            P.relief * (P.y1 - P.y2) + P.out - P.idle2 - P.r * P.y2,
        ],
        "terminal": [sp.Piecewise((paid, x < P.K), (0, True)) for paid in (P.calm, 1)],
        "parameters": {P.width: 0.1, P.bounce: 1.1},
    }


def _crisis_answer(p: Params, x0: float, T: float) -> Draw:
    deviation = p["vol"] * math.sqrt(T)
    total = deviation + (p["drop"] + 3 * p["width"]) * (1 + p["onset"] * T)

    def transform(s: Array) -> Array:
        Q = np.zeros((len(s), 2, 2), complex) - np.diag([p["onset"], p["relief"]])
        Q[:, 0, 1] = p["onset"] * np.exp(loggamma(1 + s * p["width"]) - s * p["drop"])
        Q[:, 1, 0] = p["relief"] * p["bounce"] ** s
        centre = math.log(x0 / p["K"]) + p["mu"] * T - deviation**2 / 2
        gaussian = np.exp(s * centre + (s * deviation) ** 2 / 2 - p["r"] * T)
        return -(expm(T * Q) @ [p["calm"], 1]).T * gaussian / s

    def at(reach: float) -> Pair:
        y0, slope = on_a_line(transform, 1 / total, deviation, reach)
        return y0, p["vol"] * slope

    return settled(p, x0, T, at(30), at(36))


@family(_crisis, 1e-6)
def crash_digital_with_a_gumbel_fall_into_crisis(random: Random) -> Draw:
    T, vol, count = spread(random, 0.05, 5), spread(random, 0.08, 0.4), spread(random, 0.03, 4)
    s = min(vol * math.sqrt(T), 0.25)
    drop = s * spread(random, 0.2, 4) / (1 + count / 2)
    p = {"vol": vol, "onset": count / T, "relief": spread(random, 0.3, 300) / T, "drop": drop}
    p |= {"width": drop * spread(random, 0.05, 0.4), "bounce": math.exp(drop * random.uniform(0.1, 1))}
    p |= {"mu": random.uniform(0, 0.1), "r": random.uniform(0, 0.06), "calm": random.uniform(0.1, 1)}
    p["K"] = spread(random, 1, 1000)
    return _crisis_answer(p, p["K"] * math.exp(s * random.uniform(-1, 2.5)), T)
