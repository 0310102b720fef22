"""Systems with free boundaries in one state, each crossing three or more features."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import solve_banded

from benchmarks.family import Draw, Random, family, spread, x
from symbsde import Jump

equity, debt, calm, wild, gamma, wild_gamma, fall = sp.symbols("equity debt calm wild gamma wild_gamma fall")
r, payout, vol, rate, decay, coupon, tax, recovery = sp.symbols("r payout vol rate decay coupon tax recovery")
wild_vol, onset, relief, strike, top = sp.symbols("wild_vol onset relief strike top")


def _firm() -> dict[str, Any]:
    density = sp.Piecewise((decay * sp.exp(-decay * fall), fall > 0), (0, True))
    return {
        "y": [equity, debt],
        "drift": (r - payout + rate / (decay + 1)) * x,
        "diffusion": vol * x,
        "jumps": [Jump(rate, {x: x * sp.exp(-fall)}, mark=fall, density=density)],
        "driver": [payout * x - (1 - tax) * coupon - r * equity, coupon - r * debt],
        "obstacle": [0, None],
        "on_exercise": [None, recovery * x],
        "terminal": [x, coupon / r],
        "T": sp.oo,
        "parameters": {decay: 5},
    }


def firm_values(q: dict[str, float], multiple: float) -> tuple[float, Any, Any]:
    """Gives the assets, Y and Z where the assets are this multiple, above 1, of their level at default."""
    s, often, eta = q["vol"], q["rate"], q["decay"]
    trend = q["r"] - q["payout"] + often / (eta + 1) - s**2 / 2
    cubic = np.polyadd(np.polymul([s**2 / 2, trend, -q["r"] - often], [1, eta]), [often * eta])
    powers = np.sort(np.roots(cubic).real)[:2]
    # These sums of the two decaying powers are worth 1, and the assets over their level, upon default.
    matching = np.array([[1, 1], eta / (eta + powers)])
    unit, assets = np.linalg.solve(matching, [1, 1]), np.linalg.solve(matching, [1, eta / (eta + 1)])
    consol = q["coupon"] / q["r"]
    burden = (1 - q["tax"]) * consol
    level = burden * (unit @ powers) / (assets @ powers - 1)  # The equity is flat at this level.
    weights = np.array([burden * unit - level * assets, q["recovery"] * level * assets - consol * unit])
    start, modes = level * multiple, multiple**powers
    u = np.array([start - burden, consol]) + weights @ modes
    return start, u, s * (np.array([start, 0]) + weights @ (powers * modes))[:, None]


@family(_firm, 1e-3, 1e-2)
def consol_of_a_firm_that_chooses_its_default(random: Random) -> Draw:
    """The owners default when it suits them, and the creditors then recover a share of the assets.

    Leland's firm with crashes crosses a system, an obstacle, `on_exercise`, jumps and an infinite T.
    """
    q = {
        "r": spread(random, 0.02, 0.15),
        "payout": spread(random, 0.01, 0.12),
        "vol": spread(random, 0.08, 0.5),
        "rate": spread(random, 0.02, 1.5),
        "decay": spread(random, 2, 25),
        "coupon": spread(random, 0.05, 500),
        "tax": random.uniform(0, 0.4),
        "recovery": random.uniform(0.1, 0.9),
    }
    start, u, z0 = firm_values(q, 1 + spread(random, 0.15, 5))
    return Draw(q, start, math.inf, u, 1e-10, z0, 1e-10 * start)


def _regimes() -> dict[str, Any]:
    put = sp.Max(strike - x, 0)
    return {
        "y": [calm, wild],
        "hessian": [gamma, wild_gamma],
        "drift": (r - payout) * x,
        "diffusion": vol * x,
        "driver": [
            onset * (wild - calm) - r * calm,
            relief * (calm - wild) - r * wild + (wild_vol**2 - vol**2) / 2 * x**2 * wild_gamma,
        ],
        "terminal": [put, put],
        "obstacle": [put, put],
        "barriers": {x: (None, top)},
        "parameters": {strike: 1, top: 2},
    }


def regime_puts(q: dict[str, float], T: float, logs: Any, steps: int) -> tuple[Any, Any]:
    """Gives both puts for a strike of 1 on even nodes in the logarithm, and where each is exercised.

    The last node is the barrier. Steps are BDF2, even in the root of the time left, with policy iteration.
    """
    cell, variance = logs[1] - logs[0], np.tile([q["vol"] ** 2, q["wild_vol"] ** 2], len(logs))
    spreading, carry = variance / (2 * cell**2), (q["r"] - q["payout"] - variance / 2) / (2 * cell)
    to_wild, to_calm = np.tile([q["onset"], 0], len(logs)), np.tile([0, q["relief"]], len(logs))
    own = -2 * spreading - q["r"] - to_wild - to_calm
    generator = np.array([spreading + carry, to_wild, own, to_calm, spreading - carry])
    payoff = np.repeat(np.maximum(-np.expm1(logs), 0), 2)
    ends = np.isin(np.arange(len(payoff)), [0, 1, len(payoff) - 2, len(payoff) - 1])
    u, older, stopped, identity = payoff, payoff, ends, np.eye(5)[:, [2]]
    for step in range(1, steps + 1):
        lead, known = (1.0, u) if step == 1 else (1.5, 2 * u - older / 2)
        rows, older = lead * identity - T * (1 if step == 1 else 2 * step) / steps**2 * generator, u
        for _ in logs:
            chosen = np.where(stopped, identity, rows)
            bands = np.array([np.roll(row, 2 - k) for k, row in enumerate(chosen)])
            u = solve_banded((2, 2), bands, np.where(stopped, payoff, known), check_finite=False)
            excess = sum(row * np.roll(u, k - 2) for k, row in enumerate(rows)) - known
            better = ends | ((payoff > 0) & np.where(stopped, excess > -1e-11, u < payoff - 1e-13))
            if np.array_equal(better, stopped):
                break
            stopped = better
        else:
            raise ArithmeticError("The reference has not converged.")
    return u.reshape(-1, 2), stopped.reshape(-1, 2)


@family(_regimes, 1e-5)
def american_up_and_out_put_in_two_regimes(random: Random) -> Draw:
    """Each regime has its own volatility and its own free boundary.

    This crosses a system, obstacles, a Hessian and a barrier. The answer is extrapolated from two runs of
    finite differences, and the size of that correction counts as its uncertainty.
    """
    T, s, unit = spread(random, 0.1, 5), spread(random, 0.1, 0.4), spread(random, 0.5, 500)
    q = {
        "r": spread(random, 0.01, 0.12),
        "payout": random.uniform(0, 0.05),
        "vol": s,
        "wild_vol": s * random.uniform(1.2, 2.5),
        "onset": spread(random, 0.05, 3),
        "relief": spread(random, 0.2, 8),
    }
    # The strike, the barrier and the start are nodes of both runs, and are counted here in coarse cells.
    cell, above = s * math.sqrt(T) / 100, round(spread(random, 30, 300))
    start = int(random.integers(-70, min(above - 10, 120)))
    below = 70 + math.ceil((6 * q["wild_vol"] * math.sqrt(T) + q["payout"] * T) / cell)
    runs = []
    for split in (1, 2):
        logs = cell / split * np.arange(-below * split, above * split + 1)
        u, stopped = regime_puts(q, T, logs, 200 * split)
        at = (below + start) * split
        if np.any(stopped[at - 3] != stopped[at + 3]):
            raise ArithmeticError("The start is too near a free boundary for the reference.")
        runs.append(unit * np.array([u[at], s * (u[at + 1] - u[at - 1]) * split / (2 * cell)]))
    (y0, z0), (y_change, z_change) = (4 * runs[1] - runs[0]) / 3, np.abs(runs[1] - runs[0]) / 3
    q |= {"strike": unit, "top": unit * math.exp(above * cell)}
    uncertainty = max(*y_change / y0, 1e-9)
    return Draw(q, unit * math.exp(start * cell), T, y0, uncertainty, z0[:, None], max(z_change))
