"""How a reserved family is posed, and how its Y0 and Z0 follow from a value function."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp

from benchmarks.family import Draw, Family, Random, spread, t, x, y

Keywords = dict[str, Any]
v, w, z, z2, z3 = sp.symbols("v w z z2 z3")


class _Parameters:
    def __getattr__(self, name: str) -> sp.Symbol:
        return sp.Symbol(name)


P = _Parameters()  # P.vol is the symbol vol; P.H is the horizon
LEFT = P.H - t


@dataclass(frozen=True)
class Problem:
    """`value(p, *states)` is u at time 0; without it, the declaration's `solution` is. It works in mpmath
    from the very floats that the solver gets, so nothing is lost to cancellation. With `quadrature` it
    works in complex floats instead, and that number bounds its absolute error.
    """

    params: dict[str, float]
    x0: float | list[float]
    value: Callable[..., Any] | None = None
    quadrature: float | None = None


def _precisely(value: Callable[..., Any], params: dict[str, float], start: list[float]) -> list[float]:
    """The value and its gradient."""
    with mp.workdps(60):
        p = SimpleNamespace(**{name: mp.mpf(number) for name, number in params.items()})
        point = [mp.mpf(entry) for entry in start]
        found = [value(p, *point)]
        for i, entry in enumerate(point):
            step = (abs(entry) or mp.mpf(1)) / 10**25
            found.append((value(p, *point[:i], entry + step, *point[i + 1 :]) - found[0]) / step)
        return [float(entry) for entry in found]


def _by_complex_step(value: Callable[..., Any], params: dict[str, float], start: list[float]) -> list[float]:
    found = [value(SimpleNamespace(**params), *(start + 1e-40j * axis)) for axis in np.eye(len(start))]
    return [float(found[0].real), *(float(entry.imag) * 1e40 for entry in found)]


def reserved(
    declare: Callable[[], Keywords], tightest: float = 1e-6, loosest: float = 1e-3
) -> Callable[[Callable[[Random], Problem]], Family]:
    """A declaration's `solution`, if it has one, is also its terminal value and its rebate."""
    declared = functools.cache(declare)

    def keywords() -> Keywords:
        found = {"T": P.H} | declared()
        if (solution := found.pop("solution", None)) is not None:
            found = {"terminal": solution.subs(t, P.H)} | found
            found = ({"rebate": solution} if "barriers" in found else {}) | found
        return found

    def states() -> list[sp.Symbol]:
        return sp.flatten([declared().get("x", x)])

    @functools.cache
    def compiled(key: str) -> Callable[..., Any]:
        entries = [sp.sympify(entry).subs(t, 0) for entry in sp.flatten([declared()[key]])]
        names = sorted(set().union(*(entry.free_symbols for entry in entries)) - {*states()}, key=str)
        function = sp.lambdify([*names, *states()], entries, "mpmath", docstring_limit=0)
        return lambda p, *point: function(*(getattr(p, name.name) for name in names), *point)

    def draw(pose: Callable[[Random], Problem], random: Random) -> Draw:
        problem = pose(random)
        params = {name: float(number) for name, number in problem.params.items()}
        start = [float(entry) for entry in np.atleast_1d(problem.x0)]
        value = problem.value or (lambda p, *point: compiled("solution")(p, *point)[0])
        if problem.quadrature is None:
            y0, *gradient = _precisely(value, params, start)
            relative, absolute = 1e-12, 1e-14 * abs(y0)
        else:
            y0, *gradient = _by_complex_step(value, params, start)
            relative, absolute = 1e-9, problem.quadrature
        sigma = np.array(compiled("diffusion")(SimpleNamespace(**params), *start), dtype=float)
        sigma = sigma.reshape(len(start), -1)
        z_size = float((np.abs(gradient) @ np.abs(sigma)).max())
        return Draw(
            params,
            start if len(start) > 1 else start[0],
            params["H"],
            y0,
            uncertainty=relative + absolute / max(abs(y0), 1e-300),
            z0=(gradient @ sigma).tolist(),
            z_uncertainty=relative * z_size + 10 * absolute / math.sqrt(params["H"]),
            options={"atol": 0} if random.random() < 1 / 3 else {},
        )

    return lambda pose: Family(pose.__name__, keywords, functools.partial(draw, pose), tightest, loosest)


def market(random: Random, widest: float = 3.0) -> tuple[float, float, float]:
    """A horizon from a day to 50 years, a volatility from 0.1% to 300%, and the deviation that they give."""
    while True:
        H = spread(random, 1 / 365, 50)
        vol = spread(random, 1e-3, 3) if random.random() < 0.5 else spread(random, 0.08, 0.8)
        if vol * math.sqrt(H) < widest:
            return H, vol, vol * math.sqrt(H)


def interest(random: Random, H: float, deviation: float = math.inf) -> float:
    """A rate that compounds to e^2 at most, and to two deviations at most."""
    return min(spread(random, 2e-3, 0.2), random.uniform(0.5, 2) * min(1, deviation) / H)


def size(random: Random) -> float:
    return spread(random, 1e-6, 1e6) if random.random() < 0.5 else spread(random, 0.5, 200)


def either(random: Random, low: float, high: float) -> float:
    """Of either sign."""
    return spread(random, low, high) * (1 if random.random() < 0.5 else -1)


def lognormal(growth: Any = P.r) -> Keywords:
    return {"drift": growth * x, "diffusion": P.vol * x}


def correlated(first: Any, second: Any) -> list[list[Any]]:
    return [[first, 0], [P.rho * second, sp.sqrt(1 - P.rho**2) * second]]


def manufactured(keywords: Keywords, smooth: sp.Expr, edge: sp.Expr | None = None, gap: Any = 0) -> Keywords:
    """Adds the source that makes `smooth + gap * e^2 / (1 + e^2)` the solution, with e = max(edge, 0).

    Where e = 0 the source keeps the gap's second derivative. So it is continuous, and the reaction of an
    obstacle at `smooth` has the sign of `gap`.
    """
    states, e = sp.flatten([keywords.get("x", x)]), sp.Dummy("e")
    drift = sp.flatten([keywords["drift"]])
    sigma = sp.Matrix(len(states), len(states), sp.flatten([keywords["diffusion"]]))

    def by(f: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        return f.diff(variable) + (0 if edge is None else f.diff(e) * edge.diff(variable))

    u = smooth + gap * (1 - 1 / (1 + e**2))
    gradient, covariance = [by(u, state) for state in states], sigma * sigma.T
    generator = by(u, t) + sum(b * slope for b, slope in zip(drift, gradient, strict=True))
    for i, slope in enumerate(gradient):
        generator += sum(covariance[i, j] * by(slope, state) for j, state in enumerate(states)) / 2
    controls = dict(zip(sp.flatten([keywords["z"]]), sp.Matrix([gradient]) * sigma, strict=True))
    source = -generator - keywords["driver"].xreplace({y: u, **controls})
    cut = {} if edge is None else {e: sp.Max(edge, 0)}
    return keywords | {"driver": keywords["driver"] + source.xreplace(cut), "solution": u.xreplace(cut)}
