"""The driver as a grid evaluates it: defined for every y and z, and truncated if it is nonlinear in z."""

import functools

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.formulas import Assignment
from symbsde.derive.symbols import CAP, MIRROR, indexed
from symbsde.model import functions as real
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import Spec, Vector, parts

_TINY = sp.Float(1e-300)


class Clip(sp.Function):
    """Clip(a, bound) is a, held within [-bound, bound]."""


def is_nonlinear_in_z(spec: Spec) -> bool:
    """Whether df/dz varies smoothly with z, and so may grow without bound."""
    first = {derivative(f, z) for f in parts(spec.driver) for z in spec.z}
    return any(derivative(entry, z) != 0 for entry in first for z in spec.z)


@functools.lru_cache(1 << 12)
def _may_be_negative(node: sp.Expr) -> bool:
    if node.is_Add or node.is_Mul:
        return any(map(_may_be_negative, node.args))
    if isinstance(node, real.Larger):
        return all(map(_may_be_negative, node.args))
    if node.is_Pow:
        return bool(node.exp.is_odd and _may_be_negative(node.base))
    if node.is_number:
        return bool(node < 0)
    return not isinstance(node, real.Magnitude | real.Softplus | real.Logistic | sp.exp | sp.cosh)


def continued_driver(spec: Spec) -> sp.Expr:
    """With roots and logarithms of y and z mirrored about zero, which u may cross by its own error.

    The study changes `mirror`, and so counts in the error whatever this does to the answer.
    """
    done: dict[sp.Expr, sp.Expr] = {}

    def visit(node: sp.Expr) -> sp.Expr:
        if node not in done and node.args and depends([node], (spec.y, *spec.z)):
            first, *rest = map(visit, node.args)
            partial = isinstance(node, sp.log) or (node.is_Pow and not node.exp.is_Integer)
            if partial and depends([first], (spec.y, *spec.z)) and _may_be_negative(first):
                first = real.Larger(real.Larger(first, -MIRROR * first), _TINY)
            done[node] = node if (first, *rest) == node.args else node.func(first, *rest)
        return done.get(node, node)

    return visit(spec.driver)


def capped(spec: Spec) -> dict[sp.Symbol, sp.Symbol]:
    """For each z, the symbol of its clipped value; nothing if the driver needs no truncation."""
    return {z: indexed("capped", j) for j, z in enumerate(spec.z)} if is_nonlinear_in_z(spec) else {}


def driver_arguments(spec: Spec, y: sp.Expr, z: Vector) -> list[Assignment]:
    clipped = [(held, Clip(free, CAP)) for free, held in capped(spec).items()]
    return [(spec.y, y), *zip(spec.z, z, strict=True), *clipped]


def _factor_out(term: sp.Expr, symbols: Vector) -> tuple[sp.Expr, sp.Expr]:
    """The factors that are free of the symbols, and the others."""
    others, free = sp.sift(sp.Mul.make_args(term), lambda factor: depends([factor], symbols), binary=True)
    return sp.Mul(*free), sp.Mul(*others)


def truncated_driver(spec: Spec) -> sp.Expr:
    """f(c) + df/dz(c) (z - c), with c = Clip(z, cap): the driver, continued along its tangent."""
    clipped = capped(spec)
    # Plain squares are the usual case, and their continuation 2 c (z - c / 2) is much cheaper.
    squares = {z**2: held * (z - held / 2) for z, held in clipped.items()}
    quadratic, rest = sp.S.Zero, sp.S.Zero
    for term in sp.Add.make_args(continued_driver(spec)):
        factor, powers = _factor_out(term, spec.z)
        parts = [_factor_out(part, spec.z) for part in sp.Add.make_args(powers)]
        if all(power in squares for _, power in parts):
            quadratic += 2 * factor * sp.Add(*(weight * squares[power] for weight, power in parts))
        else:
            rest += term
    return (
        quadratic
        + substitute(rest, clipped)
        + sp.Add(*(substitute(derivative(rest, z), clipped) * (z - held) for z, held in clipped.items()))
    )
