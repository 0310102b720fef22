"""Markets that switch between regimes."""

import math

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.tuned.systems.shared import (
    Answer,
    Array,
    Keywords,
    P,
    Params,
    call_by_transform,
    chain,
    diagonals,
    named,
    on_unit_interval,
    signed,
    spreads,
    switch_rates,
    switches,
    symbols,
    vector,
)
from symbsde import Event

GRADES = 12


def _three_regimes() -> Keywords:
    ys, deltas, gammas, vols, rates = (symbols(stem, 3) for stem in ("y", "delta", "gamma", "vol", "r"))
    own = [
        (r - rates[0]) * x * delta + (vol**2 - vols[0] ** 2) / 2 * x**2 * gamma - r * u
        for u, delta, gamma, vol, r in zip(ys, deltas, gammas, vols, rates, strict=True)
    ]
    return {
        "y": ys,
        "gradient": deltas,
        "hessian": gammas,
        "drift": rates[0] * x,
        "diffusion": vols[0] * x,
        "driver": [a + b for a, b in zip(own, switches(ys), strict=True)],
        "terminal": [sp.Max(x - P.K, 0)] * 3,
    }


@family(_three_regimes, 1e-6)
def call_in_three_regimes_from_mild_to_stiff(random: Random) -> Draw:
    """X's own volatility may be the smallest by far, so a box sized by it alone is too narrow."""
    H, K = spread(random, 0.02, 10), spread(random, 0.1, 1e4)
    deviations = spread(random, 0.05, 0.4) * spreads(random, 0.3, 3, 3)
    rates, vols = random.uniform(-0.01, 0.1, 3) * min(1, 3 / H), deviations / math.sqrt(H)
    p = {"K": K} | named("vol", vols) | named("r", rates)
    p |= switch_rates(random, 3, spread(random, 0.02, 3e4) / H)
    start = random.uniform(-1.5, 1.5) * deviations.min()

    def moment(w: Array) -> Array:
        own = np.outer(w - 1, rates) + np.outer(w * (w - 1), vols**2 / 2)
        return expm(H * (chain(p, 3) + diagonals(own))).sum(axis=2)

    widest = max(deviations.max(), H * rates.max())  # else the drift makes the terms large, and they cancel
    value, slope = call_by_transform(moment, start, deviations.min(), widest)
    return Draw(p, K * math.exp(start), H, K * value, 2e-9, K * vols[0] * slope[:, None], 2e-9 * K * vols[0])


def _ladder() -> Keywords:
    ys, slopes, curves = (symbols(stem, GRADES) for stem in ("y", "slope", "curve"))
    driver, coupons = [], []
    for i, u in enumerate(ys):
        part = sp.Rational(i, GRADES - 1)
        moves = P.down * (ys[min(i + 1, GRADES - 1)] - u) + P.up * (ys[max(i - 1, 0)] - u)
        own = P.pull * P.shift * part * slopes[i] + P.vol**2 * P.extra * part / 2 * curves[i]
        driver.append(moves + own - (x + P.loss * part**4) * u)
        coupons.append(P.coupon * (1 + part))
    dates = [P.H * k / 6 for k in range(1, 6)]
    return {
        "y": ys,
        "gradient": slopes,
        "hessian": curves,
        "drift": P.pull * (P.mean - x),
        "diffusion": P.vol,
        "driver": driver,
        "terminal": [1 + coupon for coupon in coupons],
        "events": [Event(dates, y=[u + coupon for u, coupon in zip(ys, coupons, strict=True)])],
    }


@family(_ladder, 1e-6)
def step_up_bond_on_a_ladder_of_twelve_grades(random: Random) -> Draw:
    """Each payment is worth A(τ) exp(-B(τ) x), with Vasicek's B and a linear ODE for the matrix A."""
    H, pull, vol = spread(random, 0.5, 30), spread(random, 0.02, 5), spread(random, 0.002, 0.02)
    up, mean, shift = spread(random, 0.1, 100) / H, random.uniform(0, 0.06), signed(random, 0.002, 0.04)
    down, extra, loss = up * spread(random, 0.3, 3), spread(random, 0.1, 3), spread(random, 0.05, 20) / H
    coupon, start = spread(random, 0.005, 0.1) * H / 6, random.uniform(-0.01, 0.1)
    part, dates = np.linspace(0, 1, GRADES), np.linspace(0, H, 7)[1:]
    moves = down * np.eye(GRADES, k=1) + up * np.eye(GRADES, k=-1)
    moves -= np.diag(moves.sum(axis=1) + loss * part**4)

    def change(time: float, flat: Array) -> Array:
        B, A = -math.expm1(-pull * time) / pull, flat.reshape(GRADES, 2)
        own = (vol * B) ** 2 * (1 + extra * part) / 2 - pull * (mean + shift * part) * B
        return (moves @ A + own[:, None] * A).ravel()

    first = np.column_stack([coupon * (1 + part), np.ones(GRADES)]).ravel()
    A = solve_ivp(change, (0, H), first, "DOP853", dates, rtol=1e-12, atol=1e-16).y.reshape(GRADES, 2, 6)
    B = -np.expm1(-pull * dates) / pull
    values = A[:, 0] * np.exp(-B * start)
    values[:, -1] += A[:, 1, -1] * math.exp(-B[-1] * start)
    p = {"H": H, "pull": pull, "vol": vol, "up": up, "down": down, "mean": mean, "shift": shift}
    p |= {"extra": extra, "loss": loss, "coupon": coupon}
    z0 = -vol * (values @ B)[:, None]
    return Draw(p, start, H, values.sum(axis=1), 1e-9, z0, 1e-9 * np.abs(z0).max())


def _exchange() -> Keywords:
    ys, S, hessians = symbols("y", 2), symbols("S", 2), [symbols(f"h_{i}", 3) for i in range(2)]
    a, b, rho = symbols("a", 2), symbols("b", 2), symbols("rho", 2)
    own = (
        (a[1] ** 2 - a[0] ** 2) / 2 * S[0] ** 2 * hessians[1][0]
        + (rho[1] * a[1] * b[1] - rho[0] * a[0] * b[0]) * S[0] * S[1] * hessians[1][1]
        + (b[1] ** 2 - b[0] ** 2) / 2 * S[1] ** 2 * hessians[1][2]
    )
    calm, wild = switches(ys)
    return {
        "x": S,
        "y": ys,
        "hessian": [[[h[0], h[1]], [h[1], h[2]]] for h in hessians],
        "drift": [P.r * S[0], (P.r - P.income) * S[1]],
        "diffusion": [[a[0] * S[0], 0], [rho[0] * b[0] * S[1], sp.sqrt(1 - rho[0] ** 2) * b[0] * S[1]]],
        "driver": [calm - P.r * ys[0], wild + own - P.r * ys[1]],
        "terminal": [sp.Max(S[0] - S[1], 0)] * 2,
    }


def _exchange_answer(p: Params, start: Array, H: float) -> Answer:
    """With the second asset as numeraire it is a call on the ratio."""
    a, b, rho = (vector(p, stem, 2) for stem in ("a", "b", "rho"))
    variances, strike = H * (a**2 - 2 * rho * a * b + b**2), start[1] * math.exp(-p["income"] * H)

    def moment(w: Array) -> Array:
        return expm(H * chain(p, 2) + diagonals(np.outer(w * (w - 1), variances / 2))).sum(axis=2)

    value, slope = call_by_transform(moment, math.log(start[0] / strike), *np.sqrt(np.sort(variances)))
    second = b[0] * np.array([rho[0], math.sqrt(1 - rho[0] ** 2)])
    return strike * value, strike * (np.outer(slope, [a[0], 0]) + np.outer(value - slope, second))


@family(_exchange, 1e-4)
def exchange_option_whose_correlation_switches(random: Random) -> Draw:
    H, size, deviation = spread(random, 0.05, 10), spread(random, 0.1, 1e3), spread(random, 0.04, 0.35)
    p = {"r": random.uniform(0, 0.08), "income": random.uniform(-0.5, 0.5) * deviation / H}
    for stem in "ab":
        p |= named(stem, deviation / math.sqrt(H) * spreads(random, 0.5, 2, 2))
    p |= named("rho", random.uniform(-0.8, 0.85, 2)) | switch_rates(random, 2, spread(random, 0.05, 500) / H)
    start = size * np.exp(deviation * random.uniform(-0.3, 0.3, 2))
    y0, z0 = _exchange_answer(p, start, H)
    return Draw(p, start.tolist(), H, y0, 1e-9, z0, 1e-9 * np.abs(z0).max())


def _dividends() -> Keywords:
    ys, slopes, curves, vols, gains = (symbols(stem, 2) for stem in ("y", "slope", "curve", "vol", "gain"))
    good, bad = switches(ys)
    own = (gains[1] - gains[0]) * slopes[1] + (vols[1] ** 2 - vols[0] ** 2) / 2 * curves[1]
    return {
        "y": ys,
        "gradient": slopes,
        "hessian": curves,
        "drift": gains[0],
        "diffusion": vols[0],
        "driver": [good - P.r * ys[0], bad + own - P.r * ys[1]],
        "terminal": [P.scrap] * 2,
        "barriers": {x: (0, None)},
        "rebate": symbols("salvage", 2),
        "reflecting": {x: (None, P.L)},
        "flux": [1, P.kept - P.levy * ys[1]],
        "x0": 0.25,
    }


@family(_dividends, 1e-6)
def dividends_at_a_wall_until_ruin_in_two_regimes(random: Random) -> Draw:
    H, L, at = spread(random, 0.1, 50), spread(random, 0.1, 1e3), random.uniform(0.02, 1)
    deviations = spread(random, 0.2, 1.5) * spreads(random, 0.5, 2, 2)
    gains, salvage = deviations**2 * random.uniform(-3, 6, 2), random.uniform(0, 0.5, 2)
    r, kept, levy, scrap = spreads(random, 0.05, 1, 4) * [2, 1, 3, 1]
    p = {"L": L, "r": r / H, "kept": kept, "levy": levy / L, "scrap": scrap * L}
    p |= named("vol", deviations * L / math.sqrt(H)) | named("gain", gains * L / H)
    p |= named("salvage", salvage * L) | switch_rates(random, 2, spread(random, 0.05, 100) / H)
    value, slope, error = on_unit_interval(
        (deviations**2 / 2, gains, H * chain(p, 2) - r * np.eye(2)),
        (salvage, np.diag([0, levy]), np.array([1, kept])),
        np.full(2, scrap),
        at,
    )
    vol = p["vol_0"]
    return Draw(p, at * L, H, L * value, error / value.min(), vol * slope[:, None], vol * error)


def _averse() -> Keywords:
    ys, slopes, curves, vols = (symbols(stem, 3) for stem in ("y", "slope", "curve", "vol"))
    moves = switches(ys, lambda gap: (sp.exp(P.g * gap) - 1) / P.g)
    return {
        "y": ys,
        "gradient": slopes,
        "hessian": curves,
        "drift": P.b,
        "diffusion": vols[0],
        "driver": [
            move + P.g * (vol * slope) ** 2 / 2 + (vol**2 - vols[0] ** 2) / 2 * curve
            for move, vol, slope, curve in zip(moves, vols, slopes, curves, strict=True)
        ],
        "terminal": symbols("pay", 3),
        "barriers": {x: (-P.L, P.L)},
        "rebate": [sp.Piecewise((P.low, x < 0), (high, True)) for high in symbols("high", 3)],
        "x0": 0,
    }


@family(_averse, 1e-6)
def risk_averse_range_note_in_three_regimes(random: Random) -> Draw:
    """exp(g y) solves a linear system."""
    H, L, size = spread(random, 0.05, 10), spread(random, 0.01, 100), spread(random, 0.1, 100)
    deviations, g = spread(random, 0.15, 0.6) * spreads(random, 0.5, 2, 3), signed(random, 0.1, 3)
    b, at = random.uniform(-4, 4) * deviations.min() ** 2, random.uniform(0.03, 0.97)
    pay, high, low = random.uniform(0.5, 1.5, 3), random.uniform(0.1, 1.5, 3), random.uniform(0.1, 1)
    p = {"L": L, "g": g / size, "b": 2 * L * b / H, "low": low * size}
    p |= (
        named("vol", 2 * L * deviations / math.sqrt(H))
        | named("pay", pay * size)
        | named("high", high * size)
    )
    p |= switch_rates(random, 3, spread(random, 0.05, 30) / H)
    v, slope, error = on_unit_interval(
        (deviations**2 / 2, np.full(3, b), H * chain(p, 3)),
        (np.full(3, math.exp(g * low)), np.empty(0), np.exp(g * high)),
        np.exp(g * pay),
        at,
    )
    y0, unit, error = size * np.log(v) / g, size * deviations[0] / math.sqrt(H), error / abs(g) / v.min()
    z0, z_error = unit * (slope / v / g)[:, None], unit * error * (1 + np.abs(slope / v).max())
    return Draw(p, L * (2 * at - 1), H, y0, size * error / y0.min(), z0, z_error)
