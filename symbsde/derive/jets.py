"""A function's derivatives at a point, and what the equation makes of them."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative, dot
from symbsde.derive.symbols import indexed
from symbsde.model.spec import Matrix, Spec, Vector


@dataclass(frozen=True)
class Jet:
    """A function's value, gradient and Hessian at one point."""

    value: sp.Expr
    gradient: Vector
    hessian: Matrix

    def entries(self) -> Vector:
        return (self.value, *self.gradient, *(entry for row in self.hessian for entry in row))


def symbolic_jet(d: int, value: str, gradient: str, hessian: str) -> Jet:
    second = tuple(tuple(indexed(hessian, *sorted((i, j))) for j in range(d)) for i in range(d))
    return Jet(sp.Symbol(value), tuple(indexed(gradient, i) for i in range(d)), second)


def covariance(diffusion: Matrix) -> Matrix:
    return tuple(tuple(dot(row, other) for other in diffusion) for row in diffusion)


def control(gradient: Vector, diffusion: Matrix) -> Vector:
    """Z = gradient . diffusion."""
    return tuple(dot(gradient, column) for column in zip(*diffusion, strict=True))


def trace(left: Matrix, right: Matrix) -> sp.Expr:
    return sp.Add(*map(dot, left, right))


def generator(drift: Vector, variance: Matrix, jet: Jet) -> sp.Expr:
    """L u, for the covariance `variance`."""
    return dot(drift, jet.gradient) + trace(variance, jet.hessian) / 2


def second_order_terms(spec: Spec, u: Jet, w1: Jet) -> tuple[sp.Expr, sp.Expr]:
    """w1 and w2 of u(t - h) = u + h w1 + h^2 w2 / 2 + O(h^3), with y = u and z = grad(u) sigma."""

    def by_time(entries: Vector) -> Vector:
        return tuple(derivative(entry, spec.t) for entry in entries)

    variance = covariance(spec.diffusion)
    f_z = [derivative(spec.driver, z) for z in spec.z]
    linearised = derivative(spec.driver, spec.y) * w1.value + dot(f_z, control(w1.gradient, spec.diffusion))
    explicit = (
        generator(by_time(spec.drift), tuple(map(by_time, variance)), u)
        + derivative(spec.driver, spec.t)
        + dot(f_z, control(u.gradient, tuple(map(by_time, spec.diffusion))))
    )
    first = generator(spec.drift, variance, u) + spec.driver
    return first, generator(spec.drift, variance, w1) + linearised - explicit
