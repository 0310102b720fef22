"""Densities of the mark e."""

import sympy as sp

e = sp.Symbol("e")


def normal(mean: sp.Expr | int, deviation: sp.Expr) -> sp.Expr:
    return sp.exp(-(((e - mean) / deviation) ** 2) / 2) / (deviation * sp.sqrt(2 * sp.pi))


def exponential(mean: sp.Expr) -> sp.Expr:
    return sp.Piecewise((sp.exp(-e / mean) / mean, e >= 0), (0, True))


def gamma(shape: sp.Expr) -> sp.Expr:
    return sp.Piecewise((e ** (shape - 1) * sp.exp(-e) / sp.gamma(shape), e > 0), (0, True))


def uniform(low: sp.Expr, high: sp.Expr) -> sp.Expr:
    return sp.Piecewise((1 / (high - low), (e >= low) & (e <= high)), (0, True))


def beta(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    scale = sp.gamma(a + b) / (sp.gamma(a) * sp.gamma(b))
    return sp.Piecewise((scale * e ** (a - 1) * (1 - e) ** (b - 1), (e > 0) & (e < 1)), (0, True))


def student(freedom: sp.Expr) -> sp.Expr:
    scale = sp.gamma((freedom + 1) / 2) / (sp.gamma(freedom / 2) * sp.sqrt(freedom * sp.pi))
    return scale * (1 + e**2 / freedom) ** (-(freedom + 1) / 2)
