"""Reflecting walls on which Y earns a flux."""

import math

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.posing_wide import Array
from benchmarks.reserved.market.schemes import DEGREES, Differences, Elements, extrapolated
from benchmarks.reserved.market.shared import (
    Estimate,
    F,
    backwards,
    cuts,
    declared,
    drawn,
    flat,
    how_many,
    once,
    schedule,
    term,
    wiggle,
)
from benchmarks.reserved.posing import (
    Keywords,
    P,
    Problem,
    correlated,
    either,
    manufactured,
    reserved,
    v,
    z,
    z2,
)
from symbsde import Event


def _graded(L: float) -> Array:
    """Edges that crowd towards both ends of (0, L)."""
    return L * np.array([0, 0.02, 0.08, 0.2, 0.4, 0.6, 0.8, 0.92, 0.98, 1])


def _between(random: Random, L: float) -> float:
    """A start, which is on the lower wall one time in five."""
    return 0.0 if random.random() < 0.2 else L * random.uniform(0, 0.95)


def _slab() -> Keywords:
    keywords = {
        "drift": P.wind,
        "diffusion": P.vol,
        "driver": P.growth * y * (1 - y),
        "terminal": P.first,
        "reflecting": {x: (0, P.L)},
        "flux": sp.Piecewise((P.glow * (P.ambient**4 - y**4), x < P.L / 2), (-P.loss * y, True)),
    }
    return declared(keywords, L=2)


@family(_slab, 1e-6)
def reacting_slab_with_a_radiating_face(random: Random) -> Draw:
    """Logistic growth, with a fourth-power flux on one wall and a linear one on the other. By elements."""
    L, vol = spread(random, 0.1, 10), spread(random, 0.1, 2)
    H = (L / vol) ** 2 * spread(random, 0.02, 3)
    wind, growth = either(random, 0.1, 3) * vol**2 / L, spread(random, 0.1, 3) / H
    glow, loss = spread(random, 0.1, 5) / L, spread(random, 0.05, 5) / L
    ambient, first, start = random.uniform(0.2, 1.6), random.uniform(0.1, 1.5), _between(random, L)

    def estimate(degree: int) -> Estimate:
        mesh = Elements(_graded(L), degree)
        u = mesh.march(
            *(np.full_like(mesh.x, first), 0, H),
            lambda _, u, slope: (vol**2 / 2, wind * slope + growth * u * (1 - u)),
            (lambda _, u: glow * (ambient**4 - u**4), lambda _, u: -loss * u),
        )
        return mesh.estimate(u, start, vol)

    params = {"H": H, "L": L, "vol": vol, "wind": wind, "growth": growth, "glow": glow, "loss": loss}
    return drawn(
        random, params | {"ambient": ambient, "first": first}, start, [*map(estimate, DEGREES)], 1e-8
    )


def _store() -> Keywords:
    keywords = {
        "z": z,
        "drift": P.pull * (P.L / 2 - x),
        "diffusion": P.vol,
        "driver": -P.r * y + P.gamma * z**2 / 2,
        "terminal": x / P.L,
        "reflecting": {x: (0, P.L)},
        "flux": F.price(t) * (1 - P.salvage * x / P.L),
        "events": [Event(F.share, x={x: x * (1 - F.share(t))}, y=y + P.fee * F.share(t) * x / P.L)],
    }
    return declared(keywords, L=2, price=flat(1), share=once(0.2))


@family(_store, 1e-6)
def store_with_dated_withdrawals(random: Random) -> Draw:
    """Shortage and overflow cost a price that follows a curve, and dates take a share. By elements."""
    L, H = spread(random, 1, 100), spread(random, 0.25, 5)
    vol, pull = L * spread(random, 0.25, 1.5) / math.sqrt(H), spread(random, 0.05, 3) / H
    r, gamma, salvage = random.uniform(0, 0.1), either(random, 0.05, 0.8), random.uniform(0, 1.5)
    price, dates = (
        term(random, H, spread(random, 0.2, 1.5) / L, 0.5, 4),
        schedule(random, H, how_many(random, 1, 8)),
    )
    share, fee, start = (
        wiggle(random, dates, spread(random, 0.05, 0.6), 0.4),
        random.uniform(0, 2),
        _between(random, L),
    )

    def estimate(degree: int) -> Estimate:
        mesh = Elements(_graded(L), degree)
        u, b = mesh.x / L, pull * (L / 2 - mesh.x)
        for earlier, date in backwards(cuts(0, H, [*dates, *price.knots])):
            if date in dates:
                u = mesh.values(u, mesh.x * (1 - share(date))) + fee * share(date) * mesh.x / L
            u = mesh.march(
                *(u, earlier, date),
                lambda _, u, slope: (vol**2 / 2, b * slope - r * u + gamma * (vol * slope) ** 2 / 2),
                (lambda time, _: price(time), lambda time, _: price(time) * (1 - salvage)),
            )
        return mesh.estimate(u, start, vol)

    params = {"H": H, "L": L, "vol": vol, "pull": pull, "r": r, "gamma": gamma, "salvage": salvage}
    params |= {"fee": fee, "price": price, "share": share}
    return drawn(random, params, start, [*map(estimate, DEGREES)], 2e-8)


def _russian() -> Keywords:
    keywords = {
        "z": z,
        "drift": -P.carry * x,
        "diffusion": P.vol * x,
        "driver": -P.q * y - P.doubt * sp.Abs(z),
        "terminal": x,
        "obstacle": x,
        "reflecting": {x: (1, None)},
        "flux": -P.levy * y,
    }
    return declared(keywords | {"x0": 1.1})


@family(_russian, 1e-5)
def russian_option_with_a_levy_on_new_highs(random: Random) -> Draw:
    """x is the running maximum over the price. u rises with it, so ambiguity is a drift. By differences."""
    H, vol = spread(random, 0.1, 5), spread(random, 0.15, 0.5)
    carry, q, deviation = random.uniform(0, 0.05), spread(random, 0.01, 0.1), vol * math.sqrt(H)
    doubt, levy = spread(random, 0.01, 0.2), random.uniform(0, 0.4)
    start = _between(random, 0.5 * deviation)

    def estimate(refinement: int) -> Estimate:
        grid = Differences(np.linspace(0, 6 * deviation, 300 * refinement + 1), levy)
        terms = vol**2 / 2, -carry - doubt * vol - vol**2 / 2, q, np.exp(grid.s)
        return grid.estimate(grid.march(terms[3], 0, H, 100 * refinement, lambda _: terms), start, vol)

    params = {"H": H, "vol": vol, "carry": carry, "q": q, "doubt": doubt, "levy": levy}
    return drawn(random, params, math.exp(start), extrapolated(estimate), 5e-7)


def _shore() -> Keywords:
    keywords = {
        "drift": P.wind,
        "diffusion": P.vol,
        "driver": P.food - P.crowding * y**2,
        "terminal": 0,
        "reflecting": {x: (0, None)},
        "flux": -P.uptake * y / (1 + y),
        "barriers": {x: (None, P.L * (1 + P.tide * sp.sin(P.pace * t)))},
    }
    return declared(keywords, L=3)


@family(_shore, 1e-6)
def between_a_saturating_wall_and_a_tide(random: Random) -> Draw:
    """A barrier swings opposite a wall. By elements in x over the barrier's level."""
    L, vol = spread(random, 0.5, 20), spread(random, 0.2, 2)
    H = (L / vol) ** 2 * spread(random, 0.1, 2)
    wind, tide, pace = (
        either(random, 0.1, 2) * vol**2 / L,
        either(random, 0.05, 0.4),
        spread(random, 1, 15) / H,
    )
    food, crowding = spread(random, 0.5, 5) / H, spread(random, 0.1, 3) / H
    uptake, start = spread(random, 0.2, 8) / L, _between(random, L)

    def level(time: float) -> float:
        return L * (1 + tide * math.sin(pace * time))

    def estimate(degree: int) -> Estimate:
        mesh = Elements(_graded(1), degree)

        def terms(time: float, u: Array, slope: Array) -> tuple[float, Array]:
            width, speed = level(time), L * tide * pace * math.cos(pace * time)
            return (vol / width) ** 2 / 2, (wind - mesh.x * speed) / width * slope + food - crowding * u**2

        u = mesh.march(0 * mesh.x, 0, H, terms, (lambda time, u: -level(time) * uptake * u / (1 + u), 0))
        return mesh.estimate(u, start / L, vol / L)

    params = {"H": H, "L": L, "vol": vol, "wind": wind, "tide": tide, "pace": pace, "food": food}
    params |= {"crowding": crowding, "uptake": uptake}
    return drawn(random, params, start, [*map(estimate, DEGREES)], 1e-8)


def _quay() -> Keywords:
    keywords = {
        "x": [x, v],
        "z": [z, z2],
        "drift": [-P.pull * x, P.wind],
        "diffusion": correlated(P.vol, P.noise),
        "driver": -P.r * y + P.gamma * (z**2 + z2**2) / 2,
        "reflecting": {x: (0, None)},
        "barriers": {v: (-P.gap + P.speed * t + P.bend * t**2, None)},
    }
    u = 2 + P.size * sp.exp(-x / P.depth) * sp.cos(P.wave * v + t) + sp.tanh(x - v) / 2
    flux = -u.diff(x).subs(x, 0) + P.glow * (u.subs(x, 0) ** 3 - y**3)
    return manufactured(keywords, u) | {"flux": flux}


@reserved(_quay, 1e-4)
def correlated_pair_by_a_wall_and_a_front(random: Random) -> Problem:
    """A manufactured solution: one state meets a wall with a cubic flux, and the other a curved barrier."""
    H = spread(random, 0.2, 2)
    params = {"H": H, "pull": spread(random, 0.1, 2), "wind": either(random, 0.05, 0.5)}
    params |= {name: spread(random, 0.25, 1) for name in ("vol", "noise", "size", "gap")}
    params |= {"rho": random.uniform(-0.8, 0.8), "r": random.uniform(0, 0.2), "gamma": either(random, 0.1, 1)}
    params |= {"speed": either(random, 0.05, 0.6) / H, "bend": either(random, 0.05, 0.4) / H**2}
    params |= {
        "depth": spread(random, 0.4, 2),
        "wave": spread(random, 0.5, 3),
        "glow": spread(random, 0.02, 0.5),
    }
    return Problem(params, [_between(random, params["vol"] * math.sqrt(H)), random.uniform(0, 0.5)])
