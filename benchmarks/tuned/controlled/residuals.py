"""A second route to each answer: the formula's residual and terminal value, or a quadrature.

A manufactured source is built from this same residual, so for those families it checks only the obstacle.
"""

import math

import numpy as np
import sympy as sp
from scipy.integrate import quad

from benchmarks.family import t
from benchmarks.tuned.controlled import control, coupled, stationary  # noqa: F401 (they fill POSED)
from benchmarks.tuned.controlled.shared import POSED, evaluator, residual, states_of


def worst_residual(name: str) -> float:
    declared, pose = POSED[name]
    keywords = declared()
    u = keywords["solution"]
    left = residual(keywords, u)
    if "obstacle" in keywords:
        left = sp.Max(left, keywords["obstacle"] - u, evaluate=False)
    evaluate = evaluator([u, left, u - keywords.get("terminal", u)])
    worst = 0.0
    for seed in range(20):
        params, start = pose(np.random.default_rng(seed))
        values = params | dict(zip(map(str, states_of(keywords)), start, strict=True))
        size, miss, _ = evaluate(values | {t.name: 0})
        late = evaluate(values | {t.name: params["H"] * (1 - 1e-15)})[2] if "H" in params else 0
        worst = max(worst, abs(miss / size), abs(late / size))
    return worst


def income_miss(seed: int) -> float:
    """Against the integral of the table by Green's function."""
    draw = stationary.tabled_income.draw(np.random.default_rng(seed))
    r, vol, mu, income = (draw.params[key] for key in ("r", "vol", "mu", "income"))
    root = math.sqrt(mu**2 + 2 * r * vol**2)

    def weighted(step: float) -> float:
        return income(draw.x0 + step) * math.exp((mu * step - root * abs(step)) / vol**2) / root

    far = 40 * vol**2 / (root - abs(mu))
    corners = [0, *(np.ravel(income.knots) - draw.x0)]
    return abs(quad(weighted, -far, far, points=corners, limit=500, epsrel=1e-12)[0] / draw.y0 - 1)


if __name__ == "__main__":
    for posed in POSED:
        print(f"{posed}: {worst_residual(posed):.1e}")
    print(f"tabled_income: {max(map(income_miss, range(5))):.1e}")
