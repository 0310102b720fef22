"""Nonlinear problems with no reduction, in which a source term makes a chosen function the solution."""

import functools
import math
from collections.abc import Callable

import numpy as np
import sympy as sp

from benchmarks.family import Random, spread, t, y
from benchmarks.posing_wide import (
    Array,
    Estimate,
    Posed,
    Reference,
    Values,
    amount,
    flattened,
    row,
    spreads,
    wide,
)
from benchmarks.reserved.posing import Keywords, P, manufactured

ROTORS, SIGNALS = 24, 5


def _known(declare: Callable[[], Keywords]) -> tuple[Callable[[], Keywords], Reference]:
    """Splits a declaration that has a `solution` into keywords of BSDE and a reference."""
    declared = functools.cache(declare)

    def keywords() -> Keywords:
        found = dict(declared())
        return {"terminal": found.pop("solution").xreplace({t: P.H})} | found

    def reference(p: Values, start: Array) -> list[Estimate]:
        states, numbers = declared()["x"], {sp.Symbol(n): sp.Float(v, 40) for n, v in flattened(p).items()}
        point = {t: 0} | {state: sp.Float(v, 40) for state, v in zip(states, start, strict=True)}
        u, step = declared()["solution"].xreplace(numbers | {t: 0}), sp.Float(1e-18, 40)
        value = u.xreplace(point)
        gradient = [float((u.xreplace(point | {s: point[s] + step}) - value) / step) for s in states]
        sigma = np.array(sp.Matrix(declared()["diffusion"]).xreplace(numbers | point), dtype=float)
        return [(float(value), gradient @ sigma)]

    return keywords, reference


def _declare_rotors() -> Keywords:
    angles, spin = row("x", ROTORS), row("spin", ROTORS)
    twists = [angles[(i + 1) % ROTORS] - angle for i, angle in enumerate(angles)]
    drift = [spin[i] + P.coupling * (sp.sin(twist) - sp.sin(twists[i - 1])) for i, twist in enumerate(twists)]
    vols = [P.vol * (1 + P.swing * sp.cos(angle + P.pace * t)) for angle in angles]
    order = sum(map(sp.cos, twists)) * P.order + sum(sp.sin(a - P.pace * t) for a in angles) * P.wave
    u = P.level + order * sp.exp(P.growth * (t - P.H)) / ROTORS
    generator = u.diff(t)
    for angle, b, vol in zip(angles, drift, vols, strict=True):
        slope = u.diff(angle)
        generator += b * slope + vol**2 * slope.diff(angle) / 2
    return {
        "x": angles,
        "drift": drift,
        "diffusion": sp.diag(*vols).tolist(),
        "driver": P.reaction * (y - y**3 / P.scale**2) - P.scale * (generator + P.reaction * (u - u**3)),
        "solution": P.scale * u,
    }


@wide(*_known(_declare_rotors))
def allen_cahn_over_coupled_rotors(random: Random) -> Posed:
    """The states are noisy Kuramoto oscillators on a ring."""
    H = spread(random, 0.1, 5)
    p = Values(H=H, scale=amount(random), vol=spread(random, 0.3, 1.5) / math.sqrt(H))
    p.spin, p.coupling = random.uniform(-1, 1, ROTORS) / H, spread(random, 0.1, 2) / H
    p.swing, p.pace = random.uniform(0, 0.6), random.uniform(-4, 4) / H
    p.level, p.order, p.wave = random.uniform(0.5, 1), random.uniform(0.2, 1), random.uniform(-0.4, 0.4)
    p.growth, p.reaction = random.uniform(0, 1.5) / H, spread(random, 0.2, 3) / H
    return p, random.uniform(-math.pi, math.pi) + spread(random, 0.2, 1.5) * random.standard_normal(ROTORS)


def _declare_indifference() -> Keywords:
    signals, controls, speed, vol = (row(name, SIGNALS) for name in ("x", "z", "speed", "vol"))
    a, b, c, d, e = signals
    sigma = sp.diag(vol[0], *(entry * sp.sqrt(1 - P.rho**2) for entry in vol[1:]))
    sigma[1:, 0] = P.rho * sp.Matrix(vol[1:])
    payoff = P.scale * (P.level + sp.tanh(a - e) / 2 + sp.sin(b + P.pace * t) * sp.cos(c + d) / 4)
    edge = P.shift - P.trend * t - a + sp.sin(b) * sp.cos(e) / 2 + sp.tanh(c - d) / 2
    funding = P.funding * P.scale * sp.log(1 + (y / P.scale) ** 2)
    unhedged = P.aversion * sum(z**2 for z in controls[1:]) / (2 * P.scale)
    keywords = {
        "x": signals,
        "z": controls,
        "drift": [-speed[i] * signal for i, signal in enumerate(signals)],
        "diffusion": sigma.tolist(),
        "driver": -funding - P.friction * sp.Max(controls[0], -controls[0]) - unhedged,
        "obstacle": payoff,
    }
    return manufactured(keywords, payoff, edge, P.scale * P.gap)


@wide(*_known(_declare_indifference), early_exercise=True)
def american_indifference_value(random: Random) -> Posed:
    """Only the first noise can be hedged, at a cost; the holder is averse to the other four."""
    H = spread(random, 0.1, 10)
    p = Values(H=H, scale=amount(random), rho=random.uniform(-0.7, 0.7), level=random.uniform(0.8, 1.3))
    p.speed = spreads(random, 0.1, 3, SIGNALS) / H
    p.vol = spread(random, 0.4, 1.2) * spreads(random, 0.7, 1.4, SIGNALS) / math.sqrt(H)
    p.pace, p.shift, p.trend = random.uniform(-3, 3) / H, random.uniform(0.1, 1), random.uniform(0, 1) / H
    p.gap, p.aversion = spread(random, 0.3, 1.5), spread(random, 0.1, 3)
    p.funding, p.friction = spread(random, 0.03, 0.6) / H, spread(random, 0.03, 0.5) / math.sqrt(H)
    return p, random.uniform(-0.7, 0.7, SIGNALS) - np.eye(SIGNALS)[0] / 4
