"""Symbols and numerical methods for the references of systems and jumps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import quad_vec, solve_ivp
from scipy.special import ndtr

from benchmarks.family import Draw, Random, spread

Keywords = dict[str, Any]
Params = dict[str, Any]
Array = np.ndarray
Pair = tuple[Array, Array]  # y0 and z0


class _Symbols:
    def __getattr__(self, name: str) -> sp.Symbol:
        if name.startswith("_"):
            raise AttributeError(name)
        return sp.Symbol(name)


P = _Symbols()


def signed(random: Random, low: float, high: float) -> float:
    return float(random.choice([-1, 1])) * spread(random, low, high)


def settled(p: Params, x0: Any, T: float, coarse: Pair, fine: Pair, floor: float = 1e-10) -> Draw:
    """The finer of two resolutions. Their gap is the uncertainty, with `floor` added for rounding."""
    y0, z0 = fine
    uncertainty = floor + 3 * float(np.max(np.abs((y0 - coarse[0]) / y0)))
    if not uncertainty < 1e-7:
        raise ArithmeticError("the reference has not converged")
    z_scale = np.max(np.abs(z0)) + np.max(np.abs(y0)) / math.sqrt(T)
    z_uncertainty = float(3 * np.max(np.abs(z0 - coarse[1])) + floor * z_scale)
    if np.ndim(y0) == 0:
        return Draw(p, x0, T, float(y0), uncertainty, np.ravel(z0), z_uncertainty)
    return Draw(p, x0, T, y0, uncertainty, np.reshape(z0, (len(y0), -1)), z_uncertainty)


def on_a_line(transform: Callable[[Array], Array], damping: float, deviation: float, reach: float) -> Pair:
    """A value and its slope, from a two-sided Laplace transform along Re s = -damping, with s last.

    `deviation` is the least Gaussian smoothing. Aliasing and truncation both fall like exp(-reach).
    """
    step = 2 * math.pi * damping / reach
    s = -damping + 1j * np.arange(0, math.sqrt(2 * reach) / deviation + damping, step)
    terms = transform(s) * step / math.pi
    terms[..., 0] /= 2
    return terms.sum(-1).real, (terms * s).sum(-1).real


def clipped_exponential(s: Array, g: float, cap: float) -> Array:
    """The transform of exp(g clip(x, 0, cap)) - exp(g cap), found from that of its slope."""
    return g * cap * np.expm1((g - s) * cap) / ((g - s) * cap) / s


def flow(slope: Callable[[float, Array], Array], start: Array, T: float, rtol: float, **more: Any) -> Array:
    found = solve_ivp(slope, (0, T), start, **{"method": "DOP853", "rtol": rtol, "atol": rtol / 100} | more)
    if not found.success:
        raise ArithmeticError(found.message)
    return found.y[:, -1]


def panels(edges: Array, width: float, order: int) -> Pair:
    """Gauss-Legendre nodes and weights, on panels that end at every edge."""
    pieces = zip(edges[:-1], edges[1:], strict=True)
    cuts = np.unique(np.concatenate([np.linspace(a, b, 2 + int((b - a) / width)) for a, b in pieces]))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def adjustments(forward: float, vol: float, p: Params, T: float, rtol: float) -> Pair:
    """A long forward's clean value, CVA and DVA, and their slopes in the logarithm of the underlying.

    The exposure at each date is Black's call or put, so each adjustment is an integral over time.
    """
    K, hazard = p["K"], p["theirs"] + p["ours"]

    def exposures(root: float) -> Array:
        deviation = vol * root
        d = math.log(forward / K) / deviation + deviation / 2
        up, down = forward * ndtr(d), forward * ndtr(-d)
        found = [up - K * ndtr(d - deviation), K * ndtr(deviation - d) - down, up, -down]
        return 2 * root * math.exp(-hazard * root**2) * np.array(found)

    points = math.sqrt(T) * 4.0 ** np.arange(-5, 0)
    found = quad_vec(exposures, 0, math.sqrt(T), epsabs=0, epsrel=rtol, points=points)[0]
    found = found.reshape(2, 2) * p["loss"] * np.array([p["theirs"], p["ours"]])
    y0, slope = math.exp(-p["r"] * T) * np.column_stack([[forward - K, forward], found])
    return y0, slope


def adjustment_drivers() -> Keywords:
    decay = P.r + P.theirs + P.ours
    return {
        "y": [P.clean, P.cva, P.dva],
        "driver": [
            -P.r * P.clean,
            -decay * P.cva + P.loss * P.theirs * sp.Max(P.clean, 0),
            -decay * P.dva + P.loss * P.ours * sp.Max(-P.clean, 0),
        ],
    }
