"""Systems in many states."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    adjustment_drivers,
    adjustments,
    flow,
    settled,
    signed,
)


def _vector(p: Params, name: str, size: int) -> Array:
    return np.array([p[f"{name}{i}"] for i in range(size)])


def _named(name: str, values: Array) -> Params:
    return {f"{name}{i}": float(value) for i, value in enumerate(values)}


_STOCKS, _FACTORS, _TRAITS = 10, 6, 18


def _index() -> Keywords:
    """Each stock has a noise of its own, and the last noise is the market's."""
    xs, vols = sp.symbols(f"x:{_STOCKS}"), sp.symbols(f"vol:{_STOCKS}")
    loads = (sp.sqrt(1 - P.rho) * sp.eye(_STOCKS)).row_join(sp.sqrt(P.rho) * sp.ones(_STOCKS, 1))
    return adjustment_drivers() | {
        "x": list(xs),
        "drift": [P.b * one for one in xs],
        "diffusion": sp.diag(*(vol * one for vol, one in zip(vols, xs, strict=True))) * loads,
        "terminal": [sp.exp(sum(map(sp.log, xs)) / _STOCKS) - P.K, 0, 0],
    }


def _index_law(p: Params, x0: list[float], T: float) -> tuple[float, Array]:
    vols = _vector(p, "vol", _STOCKS)
    loads = np.r_[math.sqrt(1 - p["rho"]) * vols, math.sqrt(p["rho"]) * vols.sum()] / _STOCKS
    return math.exp(np.log(x0).mean() + T * (p["b"] + (loads @ loads - np.mean(vols**2)) / 2)), loads


def _index_answer(p: Params, x0: list[float], T: float) -> Draw:
    forward, loads = _index_law(p, x0, T)
    found = [adjustments(forward, math.sqrt(loads @ loads), p, T, rtol) for rtol in (1e-10, 1e-12)]
    return settled(p, x0, T, *((y0, np.outer(slope, loads)) for y0, slope in found))


@family(_index, 1e-3, 1e-2)
def two_way_default_charges_on_a_geometric_index_swap(random: Random) -> Draw:
    T, x0 = spread(random, 0.25, 10), (spread(random, 1, 500) * random.uniform(0.5, 2, _STOCKS)).tolist()
    p = _named("vol", spread(random, 0.08, 0.4) * random.uniform(0.5, 1.5, _STOCKS))
    p |= {"rho": random.uniform(0.05, 0.85), "b": signed(random, 0.003, 0.05), "r": random.uniform(0, 0.06)}
    p |= {"theirs": spread(random, 0.003, 0.5), "ours": spread(random, 0.001, 0.1)}
    p["loss"] = random.uniform(0.3, 0.9)
    forward, loads = _index_law(p, x0, T)
    p["K"] = forward * math.exp(signed(random, 0.2, 1.3) * math.sqrt(loads @ loads * T))
    return _index_answer(p, x0, T)


def _stances() -> Keywords:
    """The short rate is the factors' sum plus the stance's own margin, which also tilts the factors."""
    xs, pulls, vols = (sp.symbols(f"{name}:{_FACTORS}") for name in ("x", "pull", "vol"))
    ys, zs = sp.symbols("y:3"), [list(sp.symbols(f"z{i}_:{_FACTORS}")) for i in range(3)]
    drivers = [
        P.hike * (ys[min(i + 1, 2)] - ys[i])
        + P.cut * (ys[max(i - 1, 0)] - ys[i])
        - (sum(xs) + i * P.margin) * ys[i]
        + (i - 1) * P.tilt * sum(zs[i])
        for i in range(3)
    ]
    return {
        "x": list(xs),
        "y": list(ys),
        "z": zs,
        "drift": [-pull * one for pull, one in zip(pulls, xs, strict=True)],
        "diffusion": sp.diag(*vols),
        "driver": drivers,
        "terminal": [1, 1, P.haircut],
    }


def _stances_answer(p: Params, x0: list[float], T: float) -> Draw:
    """All stances share one exponential-affine factor, and their multiples of it solve linear equations."""
    pulls, vols, stance = _vector(p, "pull", _FACTORS), _vector(p, "vol", _FACTORS), np.arange(3)
    Q = p["hike"] * np.eye(3, k=1) + p["cut"] * np.eye(3, k=-1)
    Q -= np.diag(Q.sum(1) + stance * p["margin"])

    def slope(time: float, multiples: Array) -> Array:
        loads = vols * np.expm1(-pulls * time) / pulls
        return Q @ multiples + (loads @ loads / 2 + (stance - 1) * p["tilt"] * loads.sum()) * multiples

    def at(rtol: float) -> Pair:
        slopes = np.expm1(-pulls * T) / pulls
        y0 = flow(slope, np.array([1, 1, p["haircut"]]), T, rtol, method="LSODA") * math.exp(slopes @ x0)
        return y0, np.outer(y0, vols * slopes)

    return settled(p, x0, T, at(1e-10), at(1e-12))


@family(_stances, 1e-3, 1e-2)
def six_factor_bond_under_dove_owl_and_hawk(random: Random) -> Draw:
    T, pace = spread(random, 0.5, 20), spread(random, 0.2, 300)
    p = _named("pull", np.array([spread(random, 0.02, 5) for _ in range(_FACTORS)]))
    p |= _named("vol", np.array([spread(random, 0.002, 0.025) for _ in range(_FACTORS)]))
    p |= {name: pace * spread(random, 0.3, 2) / T for name in ("hike", "cut")}
    p |= {"margin": spread(random, 0.003, 0.05), "tilt": signed(random, 0.05, 0.8) / math.sqrt(T)}
    p["haircut"] = random.uniform(0.4, 1)
    return _stances_answer(p, random.uniform(-0.01, 0.02, _FACTORS).tolist(), T)


def _cycles() -> Keywords:
    xs, waves = sp.symbols(f"x:{_TRAITS}"), sp.symbols(f"k:{_TRAITS}")
    phase = sum(wave * one for wave, one in zip(waves, xs, strict=True))
    eaten = P.prey * P.hunters / (1 + P.handling * P.prey)
    return {
        "x": list(xs),
        "y": [P.prey, P.hunters],
        "drift": [P.wind] * _TRAITS,
        "diffusion": P.vol * sp.eye(_TRAITS),
        "driver": [P.pace * (P.prey * (1 - P.prey / P.room) - eaten), P.pace * (eaten - P.death * P.hunters)],
        "terminal": [1 + P.patchy * sp.cos(phase), P.stock * (1 + P.patchy * sp.sin(phase))],
    }


def _cycles_answer(p: Params, x0: list[float], T: float) -> Draw:
    """The solution is periodic in one phase, so Fourier collocation finds it."""
    waves = _vector(p, "k", _TRAITS)

    def at(n: int, rtol: float) -> Pair:
        phase = waves @ x0 + p["wind"] * waves.sum() * T + 2 * np.pi * np.arange(n) / n
        modes = np.arange(n // 2 + 1)
        decay = p["vol"] ** 2 * (waves @ waves) / 2 * modes**2

        def slope(_: float, flat: Array) -> Array:
            prey, hunters = u = flat.reshape(2, n)
            eaten = prey * hunters / (1 + p["handling"] * prey)
            growth = np.array([prey * (1 - prey / p["room"]) - eaten, eaten - p["death"] * hunters])
            return (p["pace"] * growth - np.fft.irfft(decay * np.fft.rfft(u), n)).ravel()

        start = np.r_[1 + p["patchy"] * np.cos(phase), p["stock"] * (1 + p["patchy"] * np.sin(phase))]
        u = flow(slope, start, T, rtol).reshape(2, n)
        return u[:, 0], np.outer(np.fft.irfft(1j * modes * np.fft.rfft(u), n)[:, 0], p["vol"] * waves)

    return settled(p, x0, T, at(41, 1e-10), at(55, 1e-11), 1e-9)


@family(_cycles, 1e-3, 1e-2)
def holling_predators_across_eighteen_traits(random: Random) -> Draw:
    T, s, direction = spread(random, 0.1, 10), spread(random, 0.1, 10), random.normal(size=_TRAITS)
    p = _named("k", direction / np.linalg.norm(direction) * spread(random, 0.4, 2) / s)
    p |= {"vol": s / math.sqrt(T), "wind": signed(random, 0.03, 1) * s / T}
    p |= {"pace": spread(random, 0.3, 5) / T, "room": spread(random, 1, 8)}
    p |= {"handling": spread(random, 0.05, 0.8), "death": spread(random, 0.2, 1)}
    p |= {"patchy": random.uniform(0.1, 0.7), "stock": spread(random, 0.2, 2)}
    return _cycles_answer(p, (s * random.uniform(-1, 1, _TRAITS)).tolist(), T)
