"""Obstacles that depend on another component."""

import math

import numpy as np
import sympy as sp
from scipy.special import ndtr

from benchmarks.family import Draw, Random, family, spread, t, x
from benchmarks.tuned.systems.shared import Array, Keywords, P, signed, symbols


def _plant() -> Keywords:
    off, on = symbols("y", 2)
    left = sp.Max(P.H - t, 0) ** sp.Rational(3, 2)
    return {
        "y": [off, on],
        "drift": P.b,
        "diffusion": P.vol,
        "driver": [0, x - P.b * t],
        "terminal": [0, 0],
        "obstacle": [on - P.start_up * left, off - P.shut_down * left],
        "parameters": {P.H: 1},
    }


def _cubic_calls(at: float) -> Array:
    """Rows: E[(at + N)+³] and its slope. Columns: that, and its mirror image."""
    d = np.array([at, -at])
    above, bell = ndtr(d), math.exp(-at * at / 2) / math.sqrt(2 * math.pi)
    slope = 3 * ((d**2 + 1) * above + d * bell)
    return np.array([(d**3 + 3 * d) * above + (d**2 + 2) * bell, slope * [1, -1]])


@family(_plant, 1e-4)
def plant_switched_at_costs_that_fade(random: Random) -> Draw:
    """Costs in proportion to (T - t)^1.5 make it self-similar. The thresholds are drawn, and smooth
    pasting then gives the costs. Cheap switching leaves only a narrow band between the two obstacles.
    """
    H, s, b = spread(random, 0.05, 30), spread(random, 0.01, 100), signed(random, 0.02, 1.5)
    middle, half = random.uniform(-0.1, 0.1), spread(random, 0.15, 1.2)
    low, high = half * (middle * half**2 - 1), half * (middle * half**2 + 1)
    options = np.linalg.solve([_cubic_calls(edge)[1] * [1, -1] for edge in (low, high)], [1, 1])

    def waiting(at: float) -> Array:
        return _cubic_calls(at) * options + [[0, at], [0, 1]]

    start_up, shut_down = waiting(high)[0] @ [-1, 1], waiting(low)[0] @ [1, -1]
    start = random.uniform(-1.4, 1.4) * half
    found = waiting(start)
    if start > high:
        found[:, 0] = found[:, 1] - [start_up, 0]
    if start < low:
        found[:, 1] = found[:, 0] - [shut_down, 0]
    vol = s / math.sqrt(H)
    p = {"H": H, "b": b * s / H, "vol": vol, "start_up": start_up * vol, "shut_down": shut_down * vol}
    y0, z0 = s * H * found[0], vol * H * found[1][:, None]
    return Draw(p, start * s, H, y0, 1e-12 / np.abs(found[0]).min(), z0, 1e-12 * vol * H)


def _conversion() -> Keywords:
    ys, zs = symbols("y", 2), symbols("z", 2)
    share = 2 + P.a * sp.sin(P.m * x + P.w * t)
    fade = sp.exp(-P.k * sp.Max(x - P.speed * t, 0))
    note = share - P.fee + P.premium * (1 - fade) ** 2
    slope = 2 * P.premium * P.k * fade * (1 - fade)
    # The curvature keeps its one-sided value beyond the boundary. So the source is continuous, and
    # the obstacle pushes with a force that is nowhere zero.
    curve = 2 * P.premium * P.k**2 * fade * (2 * fade - 1)
    flow = share.diff(t) + P.b * share.diff(x) + P.vol**2 / 2 * share.diff(x, 2)
    flows = [flow + (P.b - P.speed) * slope + P.vol**2 / 2 * curve, flow]

    def nonlinear(u: list[sp.Expr], z: list[sp.Expr]) -> list[sp.Expr]:
        return [
            -P.r * u[0] ** 2 + P.q * sp.Max(u[1] - u[0], 0) - P.doubt * sp.Abs(z[0]),
            -P.r * u[1] ** 2 + P.q * sp.tanh(u[0] - u[1]),
        ]

    known = nonlinear([note, share], [P.vol * (share.diff(x) + slope), P.vol * share.diff(x)])
    return {
        "y": ys,
        "z": zs,
        "drift": P.b,
        "diffusion": P.vol,
        "driver": [f - g - h for f, g, h in zip(nonlinear(ys, zs), known, flows, strict=True)],
        "terminal": [note, share],
        "obstacle": [ys[1] - P.fee, None],
        "barriers": {x: (None, P.L)},
        "rebate": [note, share],
        "x0": 0,
    }


@family(_conversion, 1e-4)
def conversion_under_a_barrier_with_a_nonlinear_driver(random: Random) -> Draw:
    """Manufactured: the first component converts into the second below x = speed t."""
    H, s = spread(random, 0.05, 20), spread(random, 0.01, 100)
    a, fee, premium = random.uniform(0.1, 0.8), spread(random, 0.005, 0.5), spread(random, 0.05, 2)
    m, k, L = signed(random, 0.3, 3) / s, spread(random, 0.3, 3) / s, s * spread(random, 0.5, 4)
    vol, start = s / math.sqrt(H), L * random.uniform(-0.15, 0.95)
    p = {"a": a, "fee": fee, "premium": premium, "m": m, "k": k, "L": L, "vol": vol}
    p |= {"b": signed(random, 0.05, 2) * s / H, "speed": signed(random, 0.05, 1.5) * s / H}
    p |= {"w": signed(random, 0.2, 8) / H, "r": spread(random, 0.01, 1) / H, "q": spread(random, 0.1, 50) / H}
    p["doubt"] = spread(random, 0.03, 1) / math.sqrt(H)
    share, slope, fade = (
        2 + a * math.sin(m * start),
        a * m * math.cos(m * start),
        math.exp(-k * max(start, 0)),
    )
    y0 = np.array([share - fee + premium * (1 - fade) ** 2, share])
    z0 = vol * np.array([[slope + 2 * premium * k * fade * (1 - fade)], [slope]])
    return Draw(p, start, H, y0, 1e-13, z0, 1e-13 / math.sqrt(H))
