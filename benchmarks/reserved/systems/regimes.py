"""Regimes and ratings, from mild to very stiff."""

import math

import numpy as np
import sympy as sp
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.reserved.systems.shared import (
    Array,
    Keywords,
    P,
    Pair,
    Params,
    clipped_exponential,
    on_a_line,
    settled,
    signed,
)


def _storms() -> Keywords:
    ys, gammas = sp.symbols("y1:4"), sp.symbols("gamma1:4")
    moves = [
        P.q12 * (ys[1] - ys[0]),
        P.q21 * (ys[0] - ys[1]) + P.q23 * (ys[2] - ys[1]),
        P.q31 * (ys[0] - ys[2]),
    ]
    extra = [0, (P.vol2**2 - P.vol1**2) / 2, (P.vol3**2 - P.vol1**2) / 2]
    return {
        "y": list(ys),
        "hessian": list(gammas),
        "drift": P.r * x,
        "diffusion": P.vol1 * x,
        "driver": [-P.r * ys[i] + moves[i] + extra[i] * x**2 * gammas[i] for i in range(3)],
        "terminal": [sp.Max(P.K - x, 0)] * 3,
    }


def _storms_answer(p: Params, x0: float, T: float) -> Draw:
    Q = np.array([[0, p["q12"], 0], [p["q21"], 0, p["q23"]], [p["q31"], 0, 0]])
    Q -= np.diag(Q.sum(1))
    vols = np.array([p["vol1"], p["vol2"], p["vol3"]])

    def transform(s: Array) -> Array:
        own = np.outer(s * (s - 1), vols**2 / 2) + p["r"] * (s[:, None] - 1)
        moments = expm(T * (Q + own[:, :, None] * np.eye(3))).sum(-1).T
        return moments * p["K"] * (x0 / p["K"]) ** s / (s * (s - 1))

    def at(reach: float) -> Pair:
        damping = 1 / (vols.max() * math.sqrt(T))
        y0, slope = on_a_line(transform, damping, vols.min() * math.sqrt(T), reach)
        return y0, p["vol1"] * slope

    return settled(p, x0, T, at(30), at(37), 1e-9)


@family(_storms, 1e-6)
def put_through_lull_squall_and_tempest(random: Random) -> Draw:
    """A regime may last for the whole contract or for minutes, and the declared volatility is any of them."""
    T, low, pace = spread(random, 0.02, 10), spread(random, 0.04, 0.25), spread(random, 0.05, 2e4)
    vols = random.permutation([low, low * spread(random, 1.1, 3), low * spread(random, 2, 7)])
    p = {f"vol{i + 1}": float(vol) for i, vol in enumerate(vols)}
    p |= {name: pace * spread(random, 0.03, 3) / T for name in ("q12", "q21", "q23", "q31")}
    p |= {"r": random.uniform(-0.01, 0.05), "K": spread(random, 0.5, 5000)}
    return _storms_answer(p, p["K"] * math.exp(random.uniform(-2, 2) * low * math.sqrt(T) - p["r"] * T), T)


def _covenant() -> Keywords:
    """x is the logarithm of asset cover. Payouts cap it, and the lender earns a fee on them."""
    ys, zs = sp.symbols("y1:5"), sp.symbols("z1:5")
    drivers = []
    for i in range(4):
        up = P.up * (ys[i - 1] - ys[i]) if i > 0 else 0
        down = P.down * (ys[i + 1] - ys[i]) if i < 3 else P.hazard * (P.recovery - ys[i])
        drivers.append(up + down + P.coupon + i * P.step - P.r * ys[i] - i * P.drag * zs[i] / P.vol)
    return {
        "y": list(ys),
        "z": list(zs),
        "drift": P.mu,
        "diffusion": P.vol,
        "driver": drivers,
        "terminal": [1] * 4,
        "barriers": {x: (0, None)},
        "rebate": [P.recovery * (1 - sp.Rational(i, 10)) for i in range(4)],
        "reflecting": {x: (None, P.cap)},
        "flux": [P.fee, P.fee, 0, 0],
        "parameters": {P.cap: 2},
    }


def _covenant_answer(p: Params, x0: float, T: float) -> Draw:
    """Chebyshev collocation, with the ends eliminated, and a matrix exponential in time."""
    ranks = np.arange(4)
    Q = p["up"] * np.eye(4, k=-1) + p["down"] * np.eye(4, k=1)
    Q -= np.diag(Q.sum(1) + p["r"] + p["hazard"] * (ranks == 3))
    income = p["coupon"] + ranks * p["step"] + p["hazard"] * p["recovery"] * (ranks == 3)
    # Fast migration leaves thin layers at both ends, so a tanh map crowds the nodes there.
    squeeze = max(0.3, math.log(math.sqrt(p["up"] + p["down"]) * p["cap"] / p["vol"] / 10) / 2)
    start = math.atanh((2 * x0 / p["cap"] - 1) * math.tanh(squeeze)) / squeeze

    def at(n: int) -> Pair:
        nodes = -np.cos(np.pi * np.arange(n + 1) / n)
        weights = (-1.0) ** np.arange(n + 1) * np.r_[0.5, np.ones(n - 1), 0.5]
        D = np.outer(1 / weights, weights) / (nodes[:, None] - nodes + np.eye(n + 1))
        D -= np.diag(D.sum(1))
        D *= (np.cosh(squeeze * nodes) ** 2 * 2 * math.tanh(squeeze) / (squeeze * p["cap"]))[:, None]
        inner = np.eye(n + 1)[:, 1:-1]
        inner[-1] = -D[-1, 1:-1] / D[-1, -1]
        ends = np.zeros((4, n + 1))
        ends[:, 0] = p["recovery"] * (1 - ranks / 10)
        ends[:, -1] = (p["fee"] * (ranks < 2) - D[-1, 0] * ends[:, 0]) / D[-1, -1]
        A, source = np.kron(Q, np.eye(n - 1)), np.repeat(income, n - 1)
        for i in ranks:
            own = (p["vol"] ** 2 / 2 * D @ D + (p["mu"] - i * p["drag"]) * D)[1:-1]
            block = slice(i * (n - 1), (i + 1) * (n - 1))
            A[block, block] += own @ inner
            source[block] += own @ ends[i]
        steady = np.linalg.solve(A, -source)
        u = (steady + expm(T * A) @ (1 - steady)).reshape(4, -1) @ inner.T + ends
        y0, slope = BarycentricInterpolator(nodes, np.stack([u.T, D @ u.T], 1), wi=weights)(start)
        return y0, p["vol"] * slope

    return settled(p, x0, T, at(52), at(64), 2e-9)


@family(_covenant, 1e-6)
def step_up_loan_between_covenant_and_payout(random: Random) -> Draw:
    T, vol, pace = spread(random, 0.25, 30), spread(random, 0.05, 0.5), spread(random, 0.02, 2000)
    cap = vol * math.sqrt(T) * spread(random, 0.7, 8)
    p = {"vol": vol, "cap": cap, "up": pace * spread(random, 0.2, 2), "down": pace * spread(random, 0.2, 2)}
    p |= {"mu": signed(random, 0.05, 4) * vol**2 / cap, "drag": spread(random, 0.05, 2) * vol**2 / cap}
    p |= {"hazard": spread(random, 0.01, 3), "recovery": random.uniform(0.2, 0.8)}
    p |= {"r": spread(random, 0.002, 0.1), "coupon": spread(random, 0.01, 0.1)}
    p |= {"step": spread(random, 0.001, 0.02), "fee": spread(random, 0.002, 0.3)}
    return _covenant_answer(p, cap * min(spread(random, 0.01, 1.3), 1), T)


def _collar() -> Keywords:
    ys, zs = sp.symbols("y1:3"), [sp.symbols("z11 z12"), sp.symbols("z21 z22")]
    drivers = [
        rate * (sp.exp(P.g * (ys[1 - i] - ys[i])) - 1) / P.g + P.g * (zs[i][0] ** 2 + zs[i][1] ** 2) / 2
        for i, rate in enumerate([P.q12, P.q21])
    ]
    drivers[1] += P.tilt * zs[1][0] + P.carry
    return {
        "x": [x, P.v],
        "y": list(ys),
        "z": [list(row) for row in zs],
        "drift": [P.mu, 0],
        "diffusion": [[P.vol, 0], [P.rho * P.eta, sp.sqrt(1 - P.rho**2) * P.eta]],
        "driver": drivers,
        "terminal": [sp.Min(sp.Max(x - P.v, 0), P.cap)] * 2,
    }


def _collar_answer(p: Params, x0: list[float], T: float) -> Draw:
    """exp(g y) solves a linear system in the spread alone."""
    g, loads = p["g"], np.array([p["vol"] - p["rho"] * p["eta"], -math.sqrt(1 - p["rho"] ** 2) * p["eta"]])
    deviation = math.sqrt(loads @ loads * T)
    Q = np.array([[-p["q12"], p["q12"]], [p["q21"], g * p["carry"] - p["q21"]]])
    drifts = p["mu"] + np.array([0, p["tilt"] * loads[0]])

    def transform(s: Array) -> Array:
        moments = expm(T * (Q + np.outer(s, drifts)[:, :, None] * np.eye(2))).sum(-1).T
        gaussian = np.exp(s * (x0[0] - x0[1]) + (s * deviation) ** 2 / 2)
        return moments * gaussian * clipped_exponential(s, g, p["cap"])

    def at(reach: float) -> Pair:
        w, slope = on_a_line(transform, 0.7 / deviation, deviation, reach)
        w = w + math.exp(g * p["cap"]) * expm(T * Q).sum(1)
        return np.log(w) / g, np.outer(slope / (g * w), loads)

    return settled(p, x0, T, at(30), at(37), 1e-8)


@family(_collar, 1e-4)
def entropic_spark_collar_under_outages(random: Random) -> Draw:
    T, vol, pace = spread(random, 0.05, 5), spread(random, 0.5, 50), spread(random, 0.1, 1000)
    eta, rho = vol * spread(random, 0.3, 2), random.uniform(-0.5, 0.9)
    s = math.sqrt((vol**2 + eta**2 - 2 * rho * vol * eta) * T)
    cap = s * spread(random, 0.3, 4)
    p = {"vol": vol, "eta": eta, "rho": rho, "cap": cap, "g": signed(random, 0.1, 4) / cap}
    p |= {name: pace * spread(random, 0.2, 2) / T for name in ("q12", "q21")}
    p |= {"mu": signed(random, 0.03, 0.7) * s / T, "tilt": signed(random, 0.1, 1.5) / math.sqrt(T)}
    p["carry"] = spread(random, 0.02, 0.5) * cap / T
    fuel = s * random.uniform(0, 10)
    return _collar_answer(p, [fuel + cap / 2 + s * random.uniform(-1.5, 1.5), fuel], T)
