"""Decisions over an infinite horizon, each crossing three or more features."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import solve_continuous_are
from scipy.optimize import fsolve

from benchmarks.family import Draw, Random, family, spread, x, y
from symbsde import Jump

idle, active, demand, p, p2 = sp.symbols("idle active demand p p2")
r, mu, vol, vol2, rate, cost, enter, leave, loss, k, top = sp.symbols(
    "r mu vol vol2 rate cost enter leave loss k top"
)


def root(equations: Any, guess: Any) -> Any:
    with np.errstate(all="ignore"):
        found = fsolve(equations, guess, xtol=1e-14, full_output=True)[0]
        if not np.max(np.abs(equations(found))) < 1e-12:
            raise ArithmeticError("The reference has not converged.")
    return found


def _plant() -> dict[str, Any]:
    return {
        "y": [idle, active],
        "drift": mu * x,
        "diffusion": vol * x,
        "jumps": [Jump(rate, {x: 0})],
        "driver": [-r * idle, x - cost - r * active],
        "obstacle": [active - enter, idle - leave],
        "terminal": 0,
        "T": sp.oo,
        "parameters": {mu: 0},
    }


@family(_plant, 1e-5)
def entry_and_exit_with_obsolescence(random: Random) -> Draw:
    """Dixit's plant, whose price may fall to 0 for good: a system, obstacles, a jump and an infinite T."""
    i, s, hazard = spread(random, 0.02, 0.2), spread(random, 0.08, 0.5), spread(random, 0.003, 0.3)
    trend, unit, both = random.uniform(-0.03, 0.7 * i), spread(random, 0.01, 100), i + hazard
    down, up = np.sort(np.roots([s**2 / 2, trend - s**2 / 2, -both]))
    # The prices of closing and of opening are drawn, and the costs that make them optimal are derived.
    lowest, band, worth = random.uniform(0.3, 0.9), spread(random, 1.5, 8), 1 / (both - trend)
    pasting = [[down, -up * band**-up], [down * band**down, -up]]
    to_close, to_open = np.linalg.solve(pasting, [-worth * lowest, -worth * lowest * band])
    closing = (1 - both * (to_close - to_open * band**-up + worth * lowest)) / i
    fixed = (1 + hazard * closing) / both
    entry = to_close * band**down - to_open + worth * lowest * band - fixed
    ratio = band ** random.uniform(0.1, 0.9)
    price, shut, opened = lowest * ratio, to_close * ratio**down, to_open * (ratio / band) ** up
    u = unit * np.array([opened, shut + worth * price - fixed])
    z0 = unit * s * np.array([[up * opened], [down * shut + worth * price]])
    q = {
        "r": i,
        "mu": trend,
        "vol": s,
        "rate": hazard,
        "cost": unit,
        "enter": unit * entry,
        "leave": unit * closing,
    }
    return Draw(q, unit * price, math.inf, u, 1e-9, z0, 1e-9 * unit)


def _inventory() -> dict[str, Any]:
    return {
        "x": [x, demand],
        "gradient": [p, p2],
        "drift": [-demand, -k * demand],
        "diffusion": [[vol, 0], [0, vol2]],
        "jumps": [Jump(rate, {x: x - loss})],
        "driver": x**2 - p**2 / (4 * cost) - r * y,
        "terminal": x**2,
        "T": sp.oo,
    }


@family(_inventory, 1e-4, 1e-2)
def production_against_bulk_orders(random: Random) -> Draw:
    """A linear-quadratic regulator in two states: control, jumps and an infinite T."""
    s = spread(random, 0.1, 30)
    q = {
        "vol": s,
        "vol2": s * spread(random, 0.2, 2),
        "k": spread(random, 0.2, 3),
        "r": spread(random, 0.02, 0.5),
    }
    q |= {
        "cost": spread(random, 0.1, 10),
        "rate": spread(random, 0.05, 2),
        "loss": s * spread(random, 0.2, 3),
    }
    motion, noise = np.array([[0, -1], [0, -q["k"]]]), np.array([s, q["vol2"]])
    P = solve_continuous_are(motion - q["r"] / 2 * np.eye(2), [[1], [0]], np.diag([1, 0]), [[q["cost"]]])
    closed, push = motion - np.outer([1, 0], P[0]) / q["cost"], -q["rate"] * q["loss"]
    line = np.linalg.solve(q["r"] * np.eye(2) - closed.T, 2 * push * P[0])
    flow = noise**2 @ np.diag(P) + push * (line[0] - q["loss"] * P[0, 0]) - line[0] ** 2 / (4 * q["cost"])
    start = noise * random.uniform(-2, 2, 2)
    u = start @ P @ start + line @ start + flow / q["r"]
    return Draw(q, list(start), math.inf, u, 1e-10, noise * (2 * P @ start + line), 1e-10 * u)


def _band() -> dict[str, Any]:
    return {
        "drift": mu,
        "diffusion": vol,
        "jumps": [Jump(rate, {x: 0})],
        "reflecting": {x: (-top, top)},
        "driver": r * (x - y),
        "terminal": x,
        "T": sp.oo,
        "parameters": {top: 2},
    }


@family(_band, 1e-7)
def target_zone_with_realignments(random: Random) -> Draw:
    """Krugman's exchange rate, whose fundamental is reset to parity: walls, jumps and an infinite T."""
    s, i, often = spread(random, 0.01, 0.3), spread(random, 0.1, 10), spread(random, 0.02, 20)
    half, trend = s * spread(random, 0.1, 10), s * random.uniform(-2, 2)
    both = i + often
    roots = np.roots([s**2 / 2, trend, -both])

    def modes(place: float) -> Any:
        return np.exp(roots * place - np.abs(roots) * half)

    weights = np.linalg.solve([roots * modes(-half), roots * modes(half)], [-i / both] * 2)

    def until_reset(place: float) -> float:
        return float(i / both * (place + trend / both) + weights @ modes(place))

    start = half * random.uniform(-1, 1)
    u, slope = until_reset(start) + often / i * until_reset(0), i / both + weights @ (roots * modes(start))
    q = {"vol": s, "r": i, "rate": often, "top": half, "mu": trend}
    return Draw(q, start, math.inf, u, 1e-10, [s * slope], 1e-12)
