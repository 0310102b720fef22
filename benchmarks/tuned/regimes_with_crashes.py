"""An American put in two regimes, whose coupling meets an active set."""

import math
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

from benchmarks.family import Draw, Random, family, spread, x
from symbsde import Jump

Values = NDArray[np.float64]
r, carry, vol, other_vol, K, rate, fall, up, down, mark = sp.symbols(
    "r carry vol other_vol K rate fall up down mark"
)


def regime_put(q: dict[str, float], start: float, T: float, n: int) -> Values:
    """Returns the American put and its slope in both regimes, by differences on n nodes and n / 4 steps.

    The mean after a crash obeys a recurrence from node to node, so it is one more unknown of a banded
    system. Each step is BDF2, and policy iteration solves its complementarity problem.
    """
    vols, strike, power = np.array([q["vol"], q["other_vol"]]), q["K"], 1 / q["fall"]
    drift = q["carry"] + q["rate"] / (power + 1)
    width = vols.min() * math.sqrt(T)
    top = abs(math.log(start / strike)) + 7 * vols.max() * math.sqrt(T) + abs(drift) * T
    low, high = math.asinh(12 / width), math.asinh(top / width)
    below = round(n * low / (low + high))
    S = strike * np.exp(width * np.sinh((np.arange(n) - below) * low / below))
    payoff, gaps, inner = np.maximum(strike - S, 0), np.diff(S), S[1:-1]
    left, right = gaps[:-1], gaps[1:]
    # A node has two values and two means. rows[i, k, 4 + d] multiplies the unknown that is d places on.
    rows = np.zeros((n, 4, 9))
    kept = (S[:-1] / S[1:]) ** power
    near = (power / (power + 1) * (S[1:] - kept * S[:-1]) - (1 - kept) * S[:-1]) / gaps
    for k, leaving in enumerate([q["up"], q["down"]]):
        lower = ((vols[k] * inner) ** 2 - drift * inner * right) / (left * (left + right))
        upper = ((vols[k] * inner) ** 2 + drift * inner * left) / (right * (left + right))
        rows[1:-1, k, 0], rows[1:-1, k, 8], rows[1:-1, k, 6] = -lower, -upper, -q["rate"]
        rows[1:-1, k, 4], rows[1:-1, k, 5 - 2 * k] = lower + upper + q["r"] + q["rate"] + leaving, -leaving
        rows[:, 2 + k, 4], rows[0, 2 + k, 2] = 1, -1
        rows[1:, 2 + k, 0], rows[1:, 2 + k, 2] = -kept, -near
    far = (1 - kept - near)[:, None]
    times = T * np.linspace(0, 1, n // 4 + 1) ** 2
    u = older = np.column_stack([payoff, payoff])
    held = np.zeros((n, 2), bool)
    for step, h in enumerate(np.diff(times)):
        ratio = h / (times[step] - times[step - 1]) if step > 1 else 0
        diagonal, known = (
            (1 + 2 * ratio) / (1 + ratio) / h,
            ((1 + ratio) * u - ratio**2 / (1 + ratio) * older) / h,
        )
        floor = np.column_stack([payoff, payoff])
        floor[0] = max(payoff[0], strike * math.exp(-q["r"] * times[step + 1]) - S[0])
        held[[0, -1]] = True
        for _ in range(n):
            system, sources = rows.copy(), np.zeros((n, 4))
            system[:, :2, 4] += diagonal
            scale = system[:, :2, 4].copy()
            system[:, :2] /= scale[..., None]
            system[:, :2][held], sources[:, :2] = np.eye(9)[4], np.where(held, floor, known / scale)
            bands = np.zeros((11, 4 * n))
            for d in range(-4, 5):
                bands[4 - d] = np.roll(system[..., 4 + d].ravel(), d)
            bands[10].reshape(n, 4)[:-1, :2] = -far
            found = solve_banded((6, 4), bands, sources.ravel())
            excess = sum(rows[..., 4 + d] * np.roll(found, -d).reshape(n, 4) for d in range(-4, 5))
            value = found.reshape(n, 4)[:, :2]
            gap = (excess[:, :2] + diagonal * value - known) / scale - (value - floor)
            wanted = np.where(abs(gap) < 1e-13 * strike, held, gap > 0)
            wanted[[0, -1]] = True
            if (wanted == held).all():
                break
            held = wanted
        older, u = u, value
    spline = CubicSpline(S, u)
    return np.array([spline(start), spline(start, 1)])


def _regimes_with_crashes() -> dict[str, Any]:
    calm, wild, calm_gamma, wild_gamma = sp.symbols("calm wild calm_gamma wild_gamma")
    payoff, density = sp.Max(K - x, 0), sp.Piecewise((sp.exp(-mark), mark > 0), (0, True))
    extra = (other_vol**2 - vol**2) / 2 * x**2 * wild_gamma
    return {
        "y": [calm, wild],
        "hessian": [calm_gamma, wild_gamma],
        "drift": (carry + rate * fall / (1 + fall)) * x,
        "diffusion": vol * x,
        "driver": [-r * calm + up * (wild - calm), -r * wild + down * (calm - wild) + extra],
        "terminal": [payoff, payoff],
        "obstacle": [payoff, payoff],
        "jumps": [Jump(rate, {x: x * sp.exp(-fall * mark)}, mark=mark, density=density)],
    }


@family(_regimes_with_crashes, 1e-4, 1e-2)
def american_put_in_two_regimes_with_exponential_crashes(random: Random) -> Draw:
    """This crosses a system, jumps and obstacles under a finite T. The dividend yield may exceed the rate.

    The answer is extrapolated from two grids. Its uncertainty is half of their difference, and at least 2e-6.
    """
    T = spread(random, 0.05, 10)
    q = {"vol": spread(random, 0.08, 0.4), "r": spread(random, 0.005, 0.15), "K": spread(random, 0.5, 500)}
    q |= {"other_vol": q["vol"] * spread(random, 1.1, 2.5), "carry": q["r"] * random.uniform(-0.5, 1)}
    q |= {"up": spread(random, 0.05, 3), "down": spread(random, 0.2, 10)}
    q |= {"rate": spread(random, 0.02, 1), "fall": spread(random, 0.03, 0.3)}
    start = q["K"] * math.exp(min(q["vol"] * math.sqrt(T), 0.5) * random.uniform(-1.8, 1.2))
    coarse, fine = (regime_put(q, start, T, n) for n in (700, 1400))
    (y0, slopes), change, noise = (4 * fine - coarse) / 3, abs(fine - coarse), q["vol"] * start
    uncertainty = max(2e-6, (change[0] / y0).max() / 2)
    return Draw(q, start, T, y0, uncertainty, noise * slopes[:, None], noise * (2 * change[1].max() + 2e-5))
