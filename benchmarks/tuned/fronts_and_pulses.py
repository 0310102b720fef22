"""Fronts that are far thinner than a deviation, and pulses far shorter than T, by each method on nodes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import expit

from benchmarks.family import Draw, Family, Random, spread, t, x, y

other, z, other_z, slope, s, area, centre, width = sp.symbols("other z other_z slope s area centre width")
_WAVE = 1 / (1 + sp.exp(-x / s**2))
_PULSE = area * sp.exp(-(((t - centre) / width) ** 2) / 2) / (width * sp.sqrt(2 * sp.pi))
Keywords = dict[str, Any]


def _front(random: Random) -> Draw:
    """Burgers' wave has the speed 1/2. The start is in it, or anywhere on its way or beyond."""
    vol = spread(random, 0.02, 0.3)
    x0 = random.choice([random.uniform(-0.9, 0), -0.5 + vol**2 * random.uniform(-12, 6)])
    u = expit((x0 + 0.5) / vol**2)
    return Draw({"s": vol}, x0, 1.0, u, z0=u * (1 - u) / vol, z_uncertainty=1e-12, options={"atol": 1e-4})


def _bistable_front(random: Random) -> Draw:
    """Nagumo's wave leaves a stable state for another, at the speed 0.3."""
    vol = spread(random, 0.03, 0.4)
    x0 = -0.3 * random.uniform(0, 1.4)
    u = expit((x0 + 0.3) / vol**2)
    return Draw({"s": vol}, x0, 1.0, u, z0=u * (1 - u) / vol, z_uncertainty=1e-12, options={"atol": 1e-4})


def _pulse(random: Random) -> Draw:
    """A switch to the value 3, at a rate that is one pulse."""
    p = {
        "area": spread(random, 0.1, 3),
        "centre": random.uniform(0.15, 0.85),
        "width": spread(random, 3e-5, 0.02),
    }
    return Draw(p, 0.0, 1.0, 3 - 2 * math.exp(-p["area"]))


def _three_ways(
    name: str,
    draw: Callable[[Random], Draw],
    driver: Callable[[Any], sp.Expr],
    shared: Keywords,
    *rtols: float,
) -> list[Family]:
    """`driver` takes the gradient. A named one calls for the monotone method, and a copy for the lines."""

    def twice(random: Random) -> Draw:
        one = draw(random)
        z0 = None if one.z0 is None else np.full((2, 1), one.z0)
        return Draw(**vars(one) | {"y0": np.full(2, one.y0), "z0": z0})

    by_z = driver(z / shared["diffusion"])
    pair = {
        "y": [y, other],
        "z": [z, other_z],
        "driver": [by_z, by_z.subs({y: other, z: other_z}) + y - other],
        "terminal": [shared["terminal"]] * 2,
    }
    return [
        Family(f"{name}_on_the_grid", lambda: shared | {"z": z, "driver": by_z}, draw, *rtols),
        Family(
            f"{name}_by_the_gradient",
            lambda: shared | {"gradient": slope, "driver": driver(slope)},
            draw,
            *rtols,
        ),
        Family(f"{name}_in_a_system", lambda: shared | pair, twice, *rtols),
    ]


FRONTS = _three_ways(
    "thin_front", _front, lambda p: y * p, {"drift": 0, "diffusion": s, "terminal": _WAVE}, 1e-3, 1e-2
)
BISTABLE_FRONTS = _three_ways(
    "bistable_front",
    _bistable_front,
    lambda p: y * (1 - y) * (y - 0.2) / s**2 + p / 100,
    {"drift": -0.01, "diffusion": s, "terminal": _WAVE},
    1e-3,
    1e-2,
)
PULSES = _three_ways(
    "short_pulse",
    _pulse,
    lambda p: _PULSE * (3 - y) + p,
    {"drift": -1, "diffusion": 1, "terminal": x**2},
    1e-6,
)
