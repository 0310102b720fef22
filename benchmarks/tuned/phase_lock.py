"""A phase-locked loop, whose coarse levels lean upwind while its fine ones do not."""

import math
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import expm

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.reserved.crossed_insurance import Values, e
from benchmarks.reserved.crossed_smooth import NORMAL, some_dates
from symbsde import Event, Jump, Table

calm, wild, curve, wild_curve = sp.symbols("calm wild curve wild_curve")
ratio, worsen, mend, rate, width = sp.symbols("ratio worsen mend rate width")
pull, noise, detuning, arc = sp.symbols("pull noise detuning arc")
kick = sp.Function("kick")


def _loop() -> dict[str, Any]:
    return {
        "y": [calm, wild],
        "hessian": [curve, wild_curve],
        "periodic": {x: (-sp.pi, sp.pi)},
        "drift": detuning - pull * sp.sin(x),
        "diffusion": noise,
        "driver": [worsen * (wild - calm), mend * (calm - wild) + (ratio**2 - 1) / 2 * noise**2 * wild_curve],
        "terminal": [sp.Piecewise((1, sp.Abs(x) < arc), (0, True))] * 2,
        "jumps": [Jump(rate, {x: x + width * e}, mark=e, density=NORMAL)],
        "events": [Event(kick, x={x: x + kick(t)})],
        "parameters": {kick: Table([0.5], [1]), ratio: 2},
    }


def in_lock(q: dict[str, Any], start: float, T: float, waves: int) -> Values:
    """Returns u and its slope by regime, from a Fourier series."""
    k = np.arange(-waves, waves + 1)
    one = np.eye(len(k))
    own = 1j * k * q["detuning"] + q["rate"] * np.expm1(-((k * q["width"]) ** 2) / 2)
    moving = np.diag(own) - q["pull"] / 2 * (np.eye(len(k), k=-1) - np.eye(len(k), k=1)) * k
    switch = [[-q["worsen"], q["worsen"]], [q["mend"], -q["mend"]]]
    heat = np.kron(np.diag([1, q["ratio"] ** 2]), np.diag((k * q["noise"]) ** 2 / 2))
    # In Hartley's basis, cos kx + sin kx, the generator is real.
    generator = np.kron(np.eye(2), moving.real - moving.imag[:, ::-1]) + np.kron(switch, one) - heat
    series = np.tile(q["arc"] / math.pi * np.sinc(k * q["arc"] / math.pi), (2, 1))
    spans = np.diff([0, *q["kick"].knots, T])
    for span, turn in zip(spans[::-1], [*q["kick"].values[::-1], 0], strict=True):
        series = (expm(generator * span) @ series.ravel()).reshape(2, -1)
        series = series * np.cos(k * turn) - series[:, ::-1] * np.sin(k * turn)
    cos, sin = np.cos(k * start), np.sin(k * start)
    return np.array([series @ (cos + sin), series @ (k * (cos - sin))])


@family(_loop, 1e-7)
def phase_lock_through_fades_and_handovers(random: Random) -> Draw:
    """This is the chance that a loop is in lock at T. It crosses a circle, a system, jumps and a schedule."""
    T, gain = spread(random, 0.3, 8), spread(random, 0.3, 4)
    q: dict[str, Any] = {"pull": gain, "detuning": gain * random.uniform(-1.5, 1.5)}
    q |= {"noise": math.sqrt(gain) * spread(random, 0.3, 1.2), "ratio": spread(random, 1.1, 3)}
    q |= {"worsen": spread(random, 0.05, 3), "mend": spread(random, 0.2, 10), "arc": random.uniform(0.2, 2)}
    q |= {"rate": spread(random, 0.05, 3), "width": spread(random, 0.1, 2)}
    dates, start = some_dates(random, T, 2), random.uniform(-math.pi, math.pi)
    q["kick"] = Table(dates, random.uniform(-4, 4, len(dates)))
    best = in_lock(q, start, T, 48)
    doubt = 2 * np.abs(best - in_lock(q, start, T, 36)).max(axis=1) + 1e-12
    z0 = q["noise"] * best[1][:, None]
    return Draw(q, start, T, best[0], doubt[0] / best[0].min(), z0, q["noise"] * doubt[1])
