"""The driver as a grid evaluates it: truncated, if it is nonlinear in z."""

import sympy as sp

from symbsde.derive.calculus import derivative, substitute
from symbsde.derive.formulas import Assignment
from symbsde.derive.symbols import CAP, indexed
from symbsde.model.spec import Spec, Vector


class Clip(sp.Function):
    """Clip(a, bound) is a, held within [-bound, bound]."""


def is_nonlinear_in_z(spec: Spec) -> bool:
    """Whether df/dz varies smoothly with z, and so may grow without bound."""
    first = {derivative(spec.driver, z) for z in spec.z}
    return any(derivative(entry, z) != 0 for entry in first for z in spec.z)


def capped(spec: Spec) -> dict[sp.Symbol, sp.Symbol]:
    """For each z, the symbol of its clipped value; nothing if the driver needs no truncation."""
    return {z: indexed("capped", j) for j, z in enumerate(spec.z)} if is_nonlinear_in_z(spec) else {}


def driver_arguments(spec: Spec, y: sp.Expr, z: Vector) -> list[Assignment]:
    clipped = [(held, Clip(free, CAP)) for free, held in capped(spec).items()]
    return [(spec.y, y), *zip(spec.z, z, strict=True), *clipped]


def truncated_driver(spec: Spec) -> sp.Expr:
    """f(c) + df/dz(c) (z - c), with c = Clip(z, cap): the driver, continued along its tangent."""
    clipped = capped(spec)
    # Plain squares are the usual case, and their continuation 2 c (z - c / 2) is much cheaper.
    squares = {z**2: held * (z - held / 2) for z, held in clipped.items()}
    quadratic, rest = sp.S.Zero, sp.S.Zero
    for term in sp.Add.make_args(spec.driver):
        factor, powers = term.as_independent(*spec.z, as_Add=False)
        parts = [part.as_independent(*spec.z, as_Add=False) for part in sp.Add.make_args(powers)]
        if all(power in squares for _, power in parts):
            quadratic += 2 * factor * sp.Add(*(weight * squares[power] for weight, power in parts))
        else:
            rest += term
    return (
        quadratic
        + substitute(rest, clipped)
        + sp.Add(*(substitute(derivative(rest, z), clipped) * (z - held) for z, held in clipped.items()))
    )
