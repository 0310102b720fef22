"""A saver whose noise in one regime is so weak that coarse levels add diffusion, and finer ones do not."""

import math
from typing import Any

import numpy as np
import sympy as sp

from benchmarks.family import Draw, Random, family, spread, x
from benchmarks.reserved.crossed_control import root
from symbsde import Jump

boom, bust, p, p2, H, H2 = sp.symbols("boom bust p p2 H H2")
r, vol, rate, loss, gamma, patience = sp.symbols("r vol rate loss gamma patience")
sharpe, sharpe2, worsen, mend = sp.symbols("sharpe sharpe2 worsen mend")


def _saver() -> dict[str, Any]:
    def best(value: Any, slope: Any, curve: Any, premium: Any) -> Any:
        spend = gamma / (1 - gamma) * slope ** (1 - 1 / gamma)
        invest = -(premium**2) * slope**2 / (2 * curve) - vol**2 * x**2 * curve / 2
        return spend + invest - patience * value

    drivers = [
        best(boom, p, H, sharpe) + worsen * (bust - boom),
        best(bust, p2, H2, sharpe2) + mend * (boom - bust),
    ]
    return {
        "y": [boom, bust],
        "gradient": [p, p2],
        "hessian": [H, H2],
        "drift": r * x,
        "diffusion": vol * x,
        "jumps": [Jump(rate, {x: x * (1 - loss)})],
        "driver": drivers,
        "terminal": [patience**-gamma * x ** (1 - gamma) / (1 - gamma)] * 2,
        "T": sp.oo,
    }


@family(_saver, 1e-5)
def consumption_in_regimes_with_disasters(random: Random) -> Draw:
    """Merton's investor: control, a system, jumps and an infinite T. The value is a power of wealth."""
    g, wealth = spread(random, 1.3, 5), spread(random, 0.1, 1000)
    q = {"gamma": g, "r": spread(random, 0.01, 0.06), "patience": spread(random, 0.03, 0.2), "vol": 0.15}
    q |= {
        "sharpe": spread(random, 0.2, 0.6),
        "sharpe2": spread(random, 0.05, 0.3),
        "loss": spread(random, 0.02, 0.2),
    }
    q |= {
        "rate": spread(random, 0.003, 0.04),
        "worsen": spread(random, 0.03, 2),
        "mend": spread(random, 0.1, 5),
    }
    gains = (1 - g) * (q["r"] + np.array([q["sharpe"], q["sharpe2"]]) ** 2 / (2 * g))
    net = q["patience"] - gains - q["rate"] * ((1 - q["loss"]) ** (1 - g) - 1)
    moves = np.array([q["worsen"], q["mend"]])
    logs = root(
        lambda a: g * np.exp(-a / g) - net + moves * np.expm1(a[::-1] - a),
        [-g * math.log(net.mean() / g)] * 2,
    )
    u = np.exp(logs) * wealth ** (1 - g) / (1 - g)
    return Draw(q, wealth, math.inf, u, 1e-9, q["vol"] * (1 - g) * u[:, None], 1e-9 * abs(u[0]), {"atol": 0})
