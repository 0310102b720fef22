"""The short-term expansions: Fujii and Takahashi's, and its continuation to second order."""

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative, dot, substitute
from symbsde.derive.formulas import indexed
from symbsde.model.spec import Matrix, Spec, Vector

EARLIER, LATER, TIME, STEP = sp.symbols("earlier later time weight")


@dataclass(frozen=True)
class Jet:
    """A function's value, gradient and Hessian at one point."""

    value: sp.Expr
    gradient: Vector
    hessian: Matrix


def symbolic_jet(d: int, value: str = "u_next", gradient: str = "grad", hessian: str = "hess") -> Jet:
    second = tuple(tuple(indexed(hessian, *sorted((i, j))) for j in range(d)) for i in range(d))
    return Jet(sp.Symbol(value), tuple(indexed(gradient, i) for i in range(d)), second)


@dataclass(frozen=True)
class Coefficients:
    """The paper's approximated coefficient functions; its y[2] equals y[1]."""

    y: sp.Expr
    y1: Vector
    g2: Matrix
    y2_0: sp.Expr


def covariance(diffusion: Matrix) -> Matrix:
    return tuple(tuple(dot(row, other) for other in diffusion) for row in diffusion)


def control(gradient: Vector, diffusion: Matrix) -> Vector:
    """Z = gradient . diffusion."""
    return tuple(dot(gradient, column) for column in zip(*diffusion, strict=True))


def trace(left: Matrix, right: Matrix) -> sp.Expr:
    return sp.Add(*map(dot, left, right))


def coefficients(
    drift: Vector,
    diffusion: Matrix,
    partial: Callable[[sp.Expr, int], sp.Expr],
    at_end: Callable[[sp.Expr], sp.Expr],
    following: Jet,
    remaining: sp.Expr,
) -> Coefficients:
    """At `remaining` before the end of a step.

    `partial` differentiates along an axis, `at_end` evaluates at the end of the step's drift path, and
    `following` is the next function there.
    """
    axes, gradient, hessian = range(len(drift)), following.gradient, following.hessian
    # The paper's convention: slope[j][k] is the derivative of b^k along x^j.
    slope = [[partial(b, j) for b in drift] for j in axes]
    jacobian = [[at_end(entry) for entry in row] for row in slope]

    def curvature(j: int, k: int) -> sp.Expr:
        bend = dot((at_end(partial(entry, k)) for entry in slope[j]), gradient)
        return dot(jacobian[j], hessian[k]) + dot(jacobian[k], hessian[j]) + bend

    return Coefficients(
        y=following.value,
        y1=tuple(gradient[j] + remaining * dot(jacobian[j], gradient) for j in axes),
        g2=tuple(tuple(hessian[j][k] + remaining * curvature(*sorted((j, k))) for k in axes) for j in axes),
        y2_0=remaining * trace(hessian, tuple(tuple(map(at_end, row)) for row in covariance(diffusion))),
    )


def paper_expansion(spec: Spec) -> tuple[dict[tuple, sp.Expr], list[tuple[sp.Symbol, sp.Expr]]]:
    """In declared coordinates: the coefficient functions at TIME, and Y-hat and Z-hat at EARLIER."""
    chi = [indexed("chi", i) for i in range(spec.d)]
    end = {spec.t: LATER, **dict(zip(spec.x, chi, strict=True))}

    def at_start(expression: sp.Expr) -> sp.Expr:
        return substitute(expression, {spec.t: EARLIER})

    def at(time: sp.Symbol) -> Coefficients:
        return coefficients(
            spec.drift,
            spec.diffusion,
            lambda expression, j: derivative(expression, spec.x[j]),
            lambda expression: substitute(expression, end),
            symbolic_jet(spec.d),
            LATER - time,
        )

    def path(time: sp.Symbol) -> list[sp.Expr]:
        return [x + (time - EARLIER) * at_start(b) for x, b in zip(spec.x, spec.drift, strict=True)]

    start, inside = at(EARLIER), at(TIME)
    z_hat = control(start.y1, tuple(tuple(map(at_start, row)) for row in spec.diffusion))
    named = [
        *zip(chi, path(LATER), strict=True),
        (spec.y, start.y + start.y2_0 / 2),
        *zip(spec.z, z_hat, strict=True),
    ]
    results: dict[tuple, sp.Expr] = {
        **{("chi", i): value for i, value in enumerate(path(TIME))},
        ("y",): inside.y,
        **{("y1", i): value for i, value in enumerate(inside.y1)},
        **{("g2", i, j): value for i, row in enumerate(inside.g2) for j, value in enumerate(row)},
        ("y2_0",): inside.y2_0,
        ("y_hat",): spec.y + (LATER - EARLIER) * at_start(spec.driver),
        **{("z_hat", j): z for j, z in enumerate(spec.z)},
    }
    return results, named


def generator(drift: Vector, spread: Matrix, jet: Jet) -> sp.Expr:
    """L u, for the covariance `spread`."""
    return dot(drift, jet.gradient) + trace(spread, jet.hessian) / 2


def second_order_terms(spec: Spec, u: Jet, w1: Jet) -> tuple[sp.Expr, sp.Expr]:
    """w1 and w2 of u(t - h) = u + h w1 + h^2 w2 / 2 + O(h^3), with y = u and z = grad(u) sigma."""

    def ageing(entries: Vector) -> Vector:
        return tuple(derivative(entry, spec.t) for entry in entries)

    spread = covariance(spec.diffusion)
    f_z = [derivative(spec.driver, z) for z in spec.z]
    linearised = derivative(spec.driver, spec.y) * w1.value + dot(f_z, control(w1.gradient, spec.diffusion))
    explicit = (
        generator(ageing(spec.drift), tuple(map(ageing, spread)), u)
        + derivative(spec.driver, spec.t)
        + dot(f_z, control(u.gradient, tuple(map(ageing, spec.diffusion))))
    )
    first = generator(spec.drift, spread, u) + spec.driver
    return first, generator(spec.drift, spread, w1) + linearised - explicit
