"""What a module's docstring says of the equation that it solves, in the declared states."""

import itertools

import sympy as sp

from symbsde.derive.form import entries_of
from symbsde.derive.jets import Jet, control, covariance, generator
from symbsde.emit.equations import Rows, sum_rows
from symbsde.emit.printer import Printer
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.model.graph import depends
from symbsde.model.spec import Spec


def solution_name(spec: Spec) -> str:
    """Return the name of a single Y as a function of t and x."""
    taken = {symbol.name for symbol in spec.labels if symbol != spec.y}
    return next(name for name in ("u" + "_" * k for k in itertools.count()) if name not in taken)


def named_jets(spec: Spec) -> list[Jet]:
    """Return each component's jet, with its derivatives named as on paper: u_S and u_SS, or calm_S."""
    taken = {symbol.name for symbol in (spec.t, *spec.x, *spec.parameters)}
    names = [y.name for y in spec.unknowns] if spec.is_system else [solution_name(spec)]
    joint = "" if all(len(state.name) == 1 for state in spec.x) else "_"

    def symbol(name: str) -> sp.Symbol:
        while name in taken:
            name += "_"
        taken.add(name)
        return sp.Symbol(name)

    def jet(value: sp.Symbol) -> Jet:
        axes = range(spec.d)
        gradient = tuple(symbol(f"{value}_{state}") for state in spec.x)
        second = {
            (i, j): symbol(f"{value}_{spec.x[i]}{joint}{spec.x[j]}")
            for i, j in itertools.combinations_with_replacement(axes, 2)
        }
        return Jet(value, gradient, tuple(tuple(second[min(i, j), max(i, j)] for j in axes) for i in axes))

    return [jet(value) for value in list(map(symbol, names))]


def jet_names(spec: Spec, symbols: tuple[sp.Symbol, ...]) -> dict[str, str]:
    """Return such names for the inputs of the form, which begin with its jets."""
    named = (entry.name for jet in named_jets(spec) for entry in entries_of(jet))
    return dict(zip((symbol.name for symbol in symbols), named, strict=False))


def _in_outline(spec: Spec) -> Rows:
    u = solution_name(spec)
    terms = [f"trace(diffusion diffusion' D^2 {u}) / 2", f"drift . D{u}"]
    terms += [f"rate * E[{u} after the jump - {u}]" for _ in spec.jumps]
    rows = sum_rows("0 =" if spec.stationary else f"-d{u}/dt =", [*terms, "driver"])
    return [*rows, ("z =", f"D{u} diffusion" + (f", for each component {u}" if spec.is_system else ""))]


def pde_rows(spec: Spec) -> Rows:
    """Return each component's equation, and what the driver's arguments are."""
    if spec.d > MAX_GRID_DIMENSION:
        return _in_outline(spec)
    printer, jets, variance = Printer("prose"), named_jets(spec), covariance(spec.diffusion)

    def factor(rate: sp.Expr) -> str:
        return f"({printer(rate)})" if rate.is_Add else printer(rate)

    rows = []
    for u in jets:
        terms = [printer(term) for term in sp.Add.make_args(generator(spec.drift, variance, u)) if term != 0]
        terms.sort(key=lambda term: (not any(e.name in term for row in u.hessian for e in row), term))
        terms += [f"{factor(jump.rate)} * E[{u.value} after the jump - {u.value}]" for jump in spec.jumps]
        terms.append(f"the driver of {u.value}" if spec.is_system else "driver")
        rows += sum_rows("0 =" if spec.stationary else f"-d{u.value}/dt =", terms)
    meanings = [
        *zip(spec.unknowns, (u.value for u in jets), strict=True),
        *zip(spec.z, (z for u in jets for z in control(u.gradient, spec.diffusion)), strict=True),
        *zip(spec.gradient, (entry for u in jets for entry in u.gradient), strict=False),
        *zip(sp.flatten(spec.hessian), sp.flatten([u.hessian for u in jets]), strict=False),
    ]
    users = [spec.driver, *spec.coefficients()]
    return rows + [
        (f"{symbol} =", printer(value))
        for symbol, value in dict(meanings).items()
        if symbol != value and depends(users, [symbol])
    ]
