"""Problems whose source term is made to fit a chosen solution."""

import functools
from collections.abc import Callable

import sympy as sp

from benchmarks.family import Draw, Family, Random, t, x, y
from benchmarks.reserved.posing import Keywords, P

p, q, hxx, hxv, hvv = sp.symbols("p q hxx hxv hvv")
Posed = tuple[dict[str, float], list[float]]


def fitted(keywords: Keywords, smooth: sp.Expr, edge: sp.Expr | None = None) -> Keywords:
    """With an `edge`, `smooth` is an obstacle, which the solution leaves where the edge is positive.

    In contact the source keeps the gap's curvature, so the obstacle pushes upwards if `gap` is positive.
    """
    states, e = sp.flatten([keywords.get("x", x)]), sp.Dummy("e")

    def by(f: sp.Expr, variable: sp.Symbol) -> sp.Expr:
        return f.diff(variable) + (0 if edge is None else f.diff(e) * edge.diff(variable))

    u = smooth if edge is None else smooth + P.gap * e**2 / (1 + e**2)
    gradient = sp.Matrix([[by(u, state) for state in states]])
    hessian = sp.Matrix([[by(slope, state) for state in states] for slope in gradient])
    sigma = sp.Matrix(len(states), len(states), sp.flatten([keywords["diffusion"]])).xreplace({y: u})
    known = {y: u}
    for key, values in {"z": gradient * sigma, "gradient": gradient, "hessian": hessian}.items():
        if key in keywords:
            known |= dict(zip(sp.flatten([keywords[key]]), values, strict=True))
    transport = (gradient * sp.Matrix(sp.flatten([keywords["drift"]])))[0]
    left = (
        by(u, t) + (sigma * sigma.T * hessian).trace() / 2 + (transport + keywords["driver"]).xreplace(known)
    )
    cut = {} if edge is None else {e: sp.Max(edge, 0)}
    solution = u.xreplace(cut)
    found = {"T": P.H, "terminal": solution} | keywords
    found["driver"] = keywords["driver"] - left.xreplace(cut)
    found["answers"] = [entry.xreplace(cut).subs(t, 0) for entry in (u, *(gradient * sigma))]
    found |= {} if edge is None else {"obstacle": smooth}
    return found | ({"rebate": solution} if "barriers" in keywords else {})


def exact(declare: Callable[[], Keywords], tightest: float) -> Callable[[Callable[[Random], Posed]], Family]:
    """The family of a `fitted` declaration. Its horizon is the parameter H, or infinite without one."""
    declared = functools.cache(declare)

    def keywords() -> Keywords:
        return {key: value for key, value in declared().items() if key != "answers"}

    def draw(pose: Callable[[Random], Posed], random: Random) -> Draw:
        params, start = pose(random)
        point = dict(zip(sp.flatten([declared().get("x", x)]), start, strict=True))
        point |= {sp.Symbol(name): value for name, value in params.items()}
        precise = {symbol: sp.Float(value, 40) for symbol, value in point.items()}
        y0, *z0 = (float(entry.xreplace(precise)) for entry in declared()["answers"])
        x0 = start if len(start) > 1 else start[0]
        return Draw(params, x0, params.get("H", float("inf")), y0, 1e-14, z0, 1e-14 * max(map(abs, z0)))

    return lambda pose: Family(pose.__name__, keywords, functools.partial(draw, pose), tightest)
