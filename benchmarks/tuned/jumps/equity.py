"""Options on a share that jumps."""

import math

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import binom, poisson

from benchmarks.family import Draw, Random, family, spread, t, x, y
from benchmarks.tuned.jumps.laws import e, exponential, gamma, normal
from benchmarks.tuned.systems.shared import (
    Array,
    Keywords,
    P,
    call_by_transform,
    diagonals,
    named,
    spreads,
    symbols,
)
from symbsde import Jump, Table


def _three_scales() -> Keywords:
    vol, hazard = sp.symbols("vol hazard", cls=sp.Function)
    carry = P.r + hazard(t) - P.often * (sp.exp(P.small**2 / 2) - 1)
    return {
        "drift": carry * x,
        "diffusion": vol(t) * x,
        "driver": -P.r * y,
        "terminal": sp.Max(P.K - x, 0),
        "jumps": [
            Jump(P.often, {x: x * sp.exp(e)}, mark=e, density=normal(0, P.small)),
            Jump(P.seldom, {x: x * sp.exp(e)}, mark=e, density=normal(P.huge, P.blur)),
            Jump(hazard(t), {x: 0}),
        ],
        "parameters": {vol: Table([0], [0.2], kind="step"), hazard: Table([0, 1], [0.01, 0.02])},
    }


@family(_three_scales, 1e-6)
def put_with_ticks_crashes_and_default_from_tables(random: Random) -> Draw:
    """A double Poisson sum of Black's puts. Out of the money, the rare crash is much of the value."""
    H, K, s = spread(random, 0.02, 10), spread(random, 0.1, 1e4), spread(random, 0.02, 0.4)
    often, seldom, r = spread(random, 1, 2000), spread(random, 1e-4, 0.3), random.uniform(0, 0.2)
    small, huge, blur = (
        s * spread(random, 0.2, 2) / math.sqrt(often),
        -spread(random, 0.3, 3),
        spread(random, 0.02, 0.5),
    )
    knots = np.array([0, random.uniform(0.1, 0.45), random.uniform(0.55, 0.9), 1])
    vols, hazards = s * spreads(random, 0.5, 2, 3), spread(random, 1e-5, 0.2) * spreads(random, 0.3, 3, 4)
    lost, S = np.trapezoid(hazards, knots), K * math.exp(s * random.uniform(-1.5, 3) - r)
    n, m = np.arange(int(often + 10 * math.sqrt(often) + 20))[:, None], np.arange(16)
    weights = poisson.pmf(n, often) * poisson.pmf(m, seldom)
    weights *= math.exp(-r - lost) / weights.sum()
    added = n * small**2 + m * blur**2
    forward = S * np.exp(r + lost - often * math.expm1(small**2 / 2) + m * huge + added / 2)
    deviation = np.sqrt(vols**2 @ np.diff(knots) + added)
    d = np.log(forward / K) / deviation + deviation / 2
    shares = np.sum(weights * forward * ndtr(-d))
    y0 = K * (np.sum(weights * ndtr(deviation - d)) - math.exp(-r) * math.expm1(-lost)) - shares
    p = {
        "K": K,
        "r": r / H,
        "often": often / H,
        "seldom": seldom / H,
        "small": small,
        "huge": huge,
        "blur": blur,
    }
    p["vol"] = Table(H * knots[:3], vols / math.sqrt(H), kind="step")
    p["hazard"] = Table(H * knots, hazards / H)
    z0 = -shares * vols[0] / math.sqrt(H)
    return Draw(p, S, H, y0, 1e-10, [z0], 1e-10 * abs(z0))


def _gap_risk() -> Keywords:
    law = sp.Piecewise(
        (P.rises * P.up * sp.exp(-P.up * e), e >= 0), ((1 - P.rises) * P.down * sp.exp(P.down * e), True)
    )
    return {
        "drift": (P.b + P.vol**2 / 2) * x,
        "diffusion": P.vol * x,
        "driver": -P.r * y,
        "terminal": P.pay,
        "barriers": {x: (P.B, None)},
        "rebate": x / P.B,
        "jumps": [Jump(P.rate, {x: x * sp.exp(e)}, mark=e, density=law)],
        "parameters": {P.up: 10, P.down: 5},
    }


@family(_gap_risk, 1e-6)
def stop_loss_that_double_exponential_jumps_overshoot(random: Random) -> Draw:
    """The Laplace transform in T is a sum of two exponentials in log x. It is inverted by Euler summation."""
    H, B, s = spread(random, 0.02, 10), spread(random, 0.1, 1e3), spread(random, 0.03, 0.5)
    rate, rises, b = spread(random, 0.02, 30), random.uniform(0.1, 0.7), s * random.uniform(-1, 1)
    up, down = 1 / spread(random, 0.01, 0.25), 1 / spread(random, 0.01, 0.7)
    r, pay, start = spread(random, 0.005, 0.3), spread(random, 0.2, 2), s * spread(random, 0.03, 3)
    poles = np.polymul([-1, up], [1, down])
    jumps = rate * np.array([rises * up - (1 - rises) * down, up * down])

    def transform(q: complex) -> Array:
        roots = np.roots(np.polyadd(np.polymul([s * s / 2, b, -rate - r - q], poles), jumps))
        roots, free = roots[np.argsort(roots.real)[:2]], pay / (q + r)
        # Continuity at the barrier, and the mean rebate of a jump across it.
        sizes = np.linalg.solve([[1, 1], down / (down + roots)], [1 / q - free, down / (down + 1) / q - free])
        terms = sizes * np.exp(roots * start)
        return np.array([free + terms.sum(), terms @ roots]).real

    def inverse(shift: float, count: int) -> Array:
        terms = np.array([(-1) ** k * transform(shift + 1j * math.pi * k) for k in range(count + 21)])
        sums = np.cumsum(terms, axis=0) - terms[0] / 2
        return math.exp(shift) * binom.pmf(np.arange(21), 20, 0.5) @ sums[count:]

    (y0, slope), other = inverse(12, 60), inverse(11.5, 45)
    errors, vol = 3 * np.abs(other - [y0, slope]), s / math.sqrt(H)
    p = {"B": B, "vol": vol, "b": b / H, "r": r / H, "rate": rate / H, "rises": rises}
    p |= {"up": up, "down": down, "pay": pay}
    z_error = vol * errors[1] + 1e-9 / math.sqrt(H)
    return Draw(p, B * math.exp(start), H, y0, errors[0] / y0 + 1e-9, [vol * slope], z_error)


def _accreting() -> Keywords:
    strike = P.K * sp.exp(P.g * t)
    above = sp.Max(x / (P.edge * strike), 1)
    held = strike * (P.floor + P.c_0 * above**P.power_0 + P.c_1 * above**P.power_1)
    return {
        "drift": P.b * x,
        "diffusion": P.vol * x,
        "driver": -P.r * y,
        "terminal": held + sp.Max(P.edge * strike - x, 0),
        "obstacle": sp.Max(strike - x, 0),
        "jumps": [
            Jump(P.rate, {x: x * sp.exp(-e)}, mark=e, density=exponential(1 / P.down)),
            Jump(P.hazard, {x: 0}),
        ],
        "parameters": {P.down: 5, P.power_0: -6, P.power_1: -1, P.floor: 0.1, P.c_0: 0.1, P.c_1: 0.3},
    }


@family(_accreting, 1e-4)
def american_put_with_a_growing_strike_crashes_and_default(random: Random) -> Draw:
    """It ends as the perpetual put, so it is that throughout, with a boundary that follows the strike."""
    H, K, vol = spread(random, 0.1, 10), spread(random, 0.1, 1e3), spread(random, 0.08, 0.6)
    g, net, hazard = random.uniform(-0.01, 0.1), spread(random, 0.015, 0.15), spread(random, 1e-4, 0.05)
    rate, down = spread(random, 0.02, 10), 1 / spread(random, 0.02, 0.5)
    b, floor = net + hazard + rate / (down + 1), hazard / (net + hazard)

    def cubic(w: float) -> float:
        return (vol**2 / 2 * w * (w - 1) + b * w - net - hazard) * (down + w) - rate * w

    powers = np.array([brentq(cubic, *ends, xtol=1e-15) for ends in ((-1e6, -down), (-down, 0))])
    # The value, the slope and the mean after a jump are continuous at the boundary.
    conditions = [[1, 1, 1], [*powers, 1], [*(down / (down + powers)), down / (down + 1)]]
    *sizes, edge = np.linalg.solve(conditions, [1 - floor, 0, 1 - floor])
    start = edge * math.exp(spread(random, 0.02, 3) * vol)
    terms = K * np.array(sizes) * (start / edge) ** powers
    p = {"K": K, "vol": vol, "g": g, "r": net + g, "b": b + g, "hazard": hazard, "rate": rate, "down": down}
    p |= {"floor": floor, "edge": edge} | named("c", sizes) | named("power", powers)
    return Draw(p, K * start, H, K * floor + terms.sum(), 1e-10, [vol * terms @ powers], 1e-11 * K)


def _leverage() -> Keywords:
    v, rate = P.v, P.base + P.excite * P.v
    fall = 1 / (1 + P.lever * P.size) - 1
    root = sp.sqrt(v)
    return {
        "x": [x, v],
        "drift": [(P.r - rate * fall) * x, P.pull * (P.mean - v)],
        "diffusion": [[root * x, 0], [P.rho * P.eta * root, sp.sqrt(1 - P.rho**2) * P.eta * root]],
        "driver": -P.r * y,
        "terminal": sp.Max(x - P.K, 0),
        "jumps": [Jump(rate, {x: x * sp.exp(-P.lever * e), v: v + e}, mark=e, density=exponential(P.size))],
        "x0": [1, 0.04],
        "parameters": {P.size: 0.05, P.mean: 0.04, P.pull: 2, P.eta: 0.3},
    }


@family(_leverage, 1e-4)
def heston_call_with_self_exciting_jumps_in_both_states(random: Random) -> Draw:
    """Affine: Lewis's integral over Riccati equations."""
    H, K, mean = spread(random, 0.1, 3), spread(random, 0.1, 1e3), spread(random, 0.01, 0.16)
    pull, rho, r = spread(random, 0.5, 6), random.uniform(-0.8, 0.2), random.uniform(0, 0.06)
    eta, size = math.sqrt(2 * pull * mean / spread(random, 0.8, 8)), mean * spread(random, 0.2, 2)
    base, excite = spread(random, 0.03, 3), pull / size * spread(random, 0.02, 0.5)
    lever, v = spread(random, 0.02, 0.25) / size, mean * spread(random, 0.4, 2.5)
    deviation = math.sqrt(min(v, mean) * H)
    start, fall = deviation * random.uniform(-1, 1.5), 1 / (1 + lever * size) - 1
    reach = 10 / deviation + 25 * eta / (math.sqrt(1 - rho**2) * (v + pull * mean * H))

    def integral(top: float, count: int) -> Array:
        edges, (nodes, weights) = (
            np.append(0, np.geomspace(0.5, top, 14)),
            np.polynomial.legendre.leggauss(count),
        )
        half = np.diff(edges)[:, None] / 2
        w = 0.5 + 1j * (edges[:-1, None] + half * (nodes + 1)).ravel()

        def riccati(_: float, both: Array) -> Array:
            B = both[len(w) :]
            jump = 1 / (1 - size * (B - lever * w)) - 1 - fall * w
            change = w * (w - 1) / 2 + (rho * eta * w - pull) * B + (eta * B) ** 2 / 2 + excite * jump
            return np.concatenate([pull * mean * B + base * jump, change])

        first = np.zeros(2 * len(w), complex)
        solved = solve_ivp(riccati, (0, H), first, "DOP853", [H], rtol=1e-10, atol=1e-12, first_step=1e-4 * H)
        A, B = solved.y.reshape(2, -1)
        terms = (half * weights).ravel() * np.exp(A + B * v + w * start) / (math.pi * w * (w - 1))
        return np.array([math.exp(start) + terms.sum(), math.exp(start) + terms @ w, terms @ B]).real

    unit = K * math.exp(-r * H)
    fine, coarse = unit * integral(1.3 * reach, 24), unit * integral(reach, 18)
    errors = 3 * np.abs(fine - coarse) + 1e-9 * np.abs(fine)
    noise = math.sqrt(v) * np.array([[1, 0], [rho * eta, math.sqrt(1 - rho**2) * eta]])
    p = {"K": K, "mean": mean, "pull": pull, "rho": rho, "r": r, "eta": eta, "size": size}
    p |= {"base": base, "excite": excite, "lever": lever}
    z_error = (errors[1:] @ np.abs(noise)).max()
    return Draw(p, [unit * math.exp(start), v], H, fine[0], errors[0] / fine[0], fine[1:] @ noise, z_error)


def _contagion() -> Keywords:
    (calm, wild), (G, U), curves, vols = (
        symbols("y", 2),
        (P.G, symbols("U", 2)),
        symbols("curve", 2),
        symbols("vol", 2),
    )
    # In calm times a crash also brings on the wild regime, in which crashes are `more` times as frequent.
    integrals = {G: U[1] - U[0], P.G_wild: U[1]}
    own = (vols[1] ** 2 - vols[0] ** 2) / 2 * x**2 * curves[1]
    return {
        "y": [calm, wild],
        "hessian": curves,
        "drift": P.b * x,
        "diffusion": vols[0] * x,
        "driver": [
            G + P.rate * (wild - calm) - P.r * calm,
            (P.more - 1) * P.G_wild + P.heal * (calm - wild) + own - P.r * wild,
        ],
        "terminal": [sp.Max(x - P.K, 0)] * 2,
        "jumps": [Jump(P.rate, {x: x * sp.exp(-P.size * e)}, e, gamma(P.shape), U, integrals)],
        "parameters": {P.shape: 2, P.size: 0.1, P.more: 2},
    }


@family(_contagion, 1e-6)
def call_where_a_gamma_crash_switches_the_regime(random: Random) -> Draw:
    H, K, s = spread(random, 0.05, 10), spread(random, 0.1, 1e3), spread(random, 0.04, 0.4)
    deviations, shape = s * np.array([1, spread(random, 0.7, 3)]), spread(random, 1, 12)
    rate, more, heal = spread(random, 0.01, 3), spread(random, 0.5, 5), spread(random, 0.1, 1000)
    size, r = spread(random, 0.02, 0.5) / shape, random.uniform(0, 0.2)
    b, start = r + rate * (1 - (1 + size) ** -shape), s * random.uniform(-1.5, 2) - r

    def moment(w: Array) -> Array:
        crash = rate * (1 + size * w) ** -shape
        matrix = diagonals(np.outer(w * (w - 1), deviations**2 / 2) + (b * w - r)[:, None])
        matrix += np.array([[-rate, 0], [heal, -heal - more * rate]])
        matrix[:, :, 1] += np.outer(crash, [1, more])
        return expm(matrix).sum(axis=2)

    widest = max(deviations.max(), b - r)  # the drift between crashes widens the right tail too
    value, slope = call_by_transform(moment, start, deviations.min(), widest)
    p = {"K": K, "b": b / H, "r": r / H, "rate": rate / H, "heal": heal / H, "more": more}
    p |= {"size": size, "shape": shape} | named("vol", deviations / math.sqrt(H))
    unit = K * p["vol_0"]
    return Draw(p, K * math.exp(start), H, K * value, 1e-9, unit * slope[:, None], 1e-10 * unit)
