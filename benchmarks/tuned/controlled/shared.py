"""A family whose solution is a formula, and the equation that the formula must satisfy."""

import functools
from collections.abc import Callable
from typing import Any

import mpmath as mp
import sympy as sp

from benchmarks.family import Draw, Family, Random, t, x, y
from benchmarks.reserved.posing import Keywords, P

p, q, gamma, gamma12, gamma22 = sp.symbols("p q gamma gamma12 gamma22")
Posed = tuple[dict[str, float], list[float]]  # the parameters and the start
POSED: dict[str, tuple[Callable[[], Keywords], Callable[[Random], Posed]]] = {}


def normal(d: sp.Expr) -> sp.Expr:
    return sp.erfc(-d / sp.sqrt(2)) / 2


def black(forward: sp.Expr, strike: sp.Expr, variance: sp.Expr) -> sp.Expr:
    d = (sp.log(forward / strike) + variance / 2) / sp.sqrt(variance)
    return forward * normal(d) - strike * normal(d - sp.sqrt(variance))


def states_of(keywords: Keywords) -> list[sp.Symbol]:
    return sp.flatten([keywords.get("x", x)])


def controls(keywords: Keywords, u: sp.Expr) -> list[sp.Expr]:
    """Z = grad u sigma."""
    states = states_of(keywords)
    sigma = sp.Matrix(len(states), len(states), sp.flatten([keywords["diffusion"]])).xreplace({y: u})
    return list(sp.Matrix([[u.diff(state) for state in states]]) * sigma)


def residual(keywords: Keywords, u: sp.Expr) -> sp.Expr:
    """u_t + b . grad u + tr(sigma sigma' hess u) / 2 + f."""
    states = states_of(keywords)
    slopes = [u.diff(state) for state in states]
    bends = [slope.diff(state) for slope in slopes for state in states]
    known = {y: u}
    for key, values in ("z", controls(keywords, u)), ("gradient", slopes), ("hessian", bends):
        if key in keywords:
            known |= dict(zip(sp.flatten([keywords[key]]), values, strict=True))
    sigma = sp.Matrix(len(states), len(states), sp.flatten([keywords["diffusion"]]))
    weights = [*sp.flatten([keywords["drift"]]), *(sigma * sigma.T / 2)]
    terms = (sp.sympify(a).xreplace(known) * b for a, b in zip(weights, slopes + bends, strict=True))
    return u.diff(t) + sum(terms) + sp.sympify(keywords.get("driver", 0)).xreplace(known)


def sourced(keywords: Keywords, u: sp.Expr, reaction: Any = 0) -> Keywords:
    """Adds the source that leaves `u` a residual of `-reaction`, which an obstacle must make up."""
    driver = keywords["driver"] - residual(keywords, u) - reaction
    return keywords | {"driver": driver, "solution": u}


def evaluator(expressions: list[sp.Expr]) -> Callable[[dict[str, float]], list[float]]:
    """In 50 digits, from the very floats that the solver gets."""
    names = sorted(set().union(*(entry.free_symbols for entry in expressions)), key=str)
    function = sp.lambdify(names, expressions, "mpmath", docstring_limit=0)

    def evaluate(values: dict[str, float]) -> list[float]:
        with mp.workdps(50):
            return [float(entry) for entry in function(*(mp.mpf(values[name.name]) for name in names))]

    return evaluate


def exact(
    declare: Callable[[], Keywords], tightest: float, loosest: float = 1e-3
) -> Callable[[Callable[[Random], Posed]], Family]:
    """The declaration's `solution` is u(t, x), and by default the terminal value and the rebate too.
    The horizon is the parameter H, or infinite if there is none.
    """
    declared = functools.cache(declare)

    def keywords() -> Keywords:
        found = {"T": P.H} | declared()
        u = found.pop("solution")
        defaults = {"rebate": u} if "barriers" in found else {}
        return defaults | ({} if "terminal" in found else {"terminal": u.subs(t, P.H)}) | found

    @functools.cache
    def answer() -> Callable[[dict[str, float]], list[float]]:
        u = declared()["solution"]
        return evaluator([u, *controls(declared(), u)])

    def make(pose: Callable[[Random], Posed]) -> Family:
        def draw(random: Random) -> Draw:
            params, start = pose(random)
            y0, *z0 = answer()(
                params | {"t": 0} | dict(zip(map(str, states_of(declared())), start, strict=True))
            )
            x0, horizon = start if len(start) > 1 else start[0], params.get("H", float("inf"))
            return Draw(params, x0, horizon, y0, 1e-13, z0, 1e-13 * max(map(abs, z0)))

        POSED[pose.__name__] = declared, pose
        return Family(pose.__name__, keywords, draw, tightest, loosest)

    return make
