"""Printed formulas and their derivatives, against mpmath and against values worked out by hand."""

import math
from types import SimpleNamespace

import mpmath
import numpy as np
import pytest
import sympy as sp
from helpers import K, code_of, model, solver, v, x
from hypothesis import assume, example, given
from hypothesis import strategies as st
from sympy.stats import Normal, cdf

import symbsde
from symbsde.compiler import generate
from symbsde.model.stored import restore

# Each grows a pair: a sympy expression, and the same function of (x, v) written for mpmath alone.
UNARY = [
    (sp.sin, mpmath.sin),
    (sp.cos, mpmath.cos),
    (sp.tanh, mpmath.tanh),
    (sp.atan, mpmath.atan),
    (sp.erf, mpmath.erf),
    (sp.erfc, mpmath.erfc),
    (sp.Abs, abs),
    (lambda a: -a, lambda a: -a),
    (lambda a: a**3, lambda a: a**3),
    (lambda a: sp.exp(a / 4), lambda a: mpmath.exp(a / 4)),
    (lambda a: sp.log(1 + a**2), lambda a: mpmath.log(1 + a**2)),
    (lambda a: (2 + a**2) ** -1.5, lambda a: (2 + a**2) ** -1.5),
    (lambda a: 1 / (1 + sp.exp(a)), lambda a: 1 / (1 + mpmath.exp(a))),
    (lambda a: sp.sqrt(sp.Max(a, 0)), lambda a: mpmath.sqrt(max(a, 0))),
]
BINARY = [
    *[
        (f, f)
        for f in (lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: a / (1 + b**2))
    ],
    (lambda a, b: (1 + a**2) ** sp.sin(b), lambda a, b: (1 + a**2) ** mpmath.sin(b)),
    (sp.Max, max),
    (sp.Min, min),
    (lambda a, b: sp.Piecewise((a, X > V), (b, True)), None),
    (lambda a, b: sp.sign(X) * a + sp.Heaviside(V) * b, "signs"),
]
X, V = sp.symbols("x v", real=True)


def _unary(rule, a):
    return rule[0](a[0]), lambda *p: rule[1](a[1](*p))


def _binary(rule, a, b):
    def reference(*p):
        left, right = a[1](*p), b[1](*p)
        if rule[1] is None:
            return left if p[0] > p[1] else right
        return mpmath.sign(p[0]) * left + (p[1] > 0) * right if rule[1] == "signs" else rule[1](left, right)

    return rule[0](a[0], b[0]), reference


LEAVES = [
    (X, lambda *p: p[0]),
    (V, lambda *p: p[1]),
    (X * V / 3, lambda *p: p[0] * p[1] / 3),
    (0.7 - V, lambda *p: 0.7 - p[1]),
]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(_unary, st.sampled_from(UNARY), inner)
        | st.builds(_binary, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)
POINTS = [(0.83, -0.41), (-1.27, 0.59), (0.31, 1.13)]


def _two_states(expression):
    return model(x=[X, V], x0=[0.83, -0.41], drift=[expression, 0], diffusion=sp.eye(2), terminal=expression)


@given(EXPRESSIONS)
@example(_binary(BINARY[5], _unary(UNARY[13], LEAVES[0]), LEAVES[3]))
def test_values_and_derivatives_match_mpmath(pair):
    expression, reference = pair
    assume(not expression.has(sp.re, sp.im, sp.arg, sp.conjugate))
    module = symbsde.compile(_two_states(expression))
    with mpmath.workdps(50):
        for point in POINTS:
            exact = [
                float(mpmath.diff(reference, point, orders))
                for orders in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1))
            ]
            out = [0.0] * 40
            code_of(module).terminal_value.value.function(out, SimpleNamespace(x=np.array(point)), None)
            found = [
                module.drift(0, point)[0],
                *module.drift_dx(0, point)[0],
                *module.drift_dxx(0, point)[0, 0],
            ]
            assert [out[0], *found] == pytest.approx([exact[0], *exact], rel=1e-9, abs=1e-11)


@given(EXPRESSIONS)
def test_the_stored_declaration_rebuilds_the_same_functions(pair):
    assume(not pair[0].has(sp.re, sp.im, sp.arg, sp.conjugate))
    rebuilt = {}
    exec(generate(restore(symbsde.compile(_two_states(pair[0])).DECLARATION)), rebuilt)
    for point in POINTS:
        assert SimpleNamespace(**rebuilt).terminal(point) == pytest.approx(
            float(pair[1](*point)), rel=1e-10, abs=1e-12
        )


@pytest.mark.parametrize(
    ("expression", "at", "value", "slope"),
    [
        (1 / (1 + sp.exp(-(x - 100) * 10)), 100, 0.5, 2.5),
        (sp.sqrt(sp.Max(x, 0)), -1, 0, 0),
        (x**K, 0, 0, 0),
        (sp.Abs(sp.log(x)), 2, math.log(2), 0.5),
        (sp.Abs(sp.log(x)), 1, 0, 0),
        (sp.Abs(sp.sqrt(x) - 1), 0.25, 0.5, -1),
        (sp.sign(sp.log(x)), 0.5, -1, 0),
        (sp.Piecewise((1, sp.Eq(x, 0)), (2, True)), 0, 1, 0),
        (cdf(Normal("N", 0, 1))(x), -9, 1.1285884059538406e-19, 1.0279773571668915e-18),
        (sp.log(1 + sp.exp(x)), 800, 800, 1),
        (1 - sp.exp(-x), 1e-12, 1e-12 - 5e-25, 1 - 1e-12),
        (x**-2, 2, 0.25, -0.25),
        (x**3, 3_000_000, 2.7e19, 2.7e13),
        (10**20 * x, 2, 2e20, 1e20),
        (x / 252.0, 1, 1 / 252, 1 / 252),
        (sp.sign(x) * sp.Abs(x) ** sp.Rational(1, 3), -8, -2, 1 / 12),
        (sp.Piecewise((sp.sin(x) / x + 1 / x, sp.Ne(x, 0)), (1, True)), 0, 1, 0),
        (sp.Heaviside(x) * sp.log(x), -1, 0, 0),
        ((-0.5) ** 2 * (x + 1) * K, 1, 1, 0.5),
        (sp.E * x + sp.pi, 1, math.e + math.pi, math.e),
    ],
)
def test_known_pitfalls_give_the_right_value(expression, at, value, slope):
    module = solver(drift=expression, parameters={K: 2}, x0=3)
    assert module.drift(0, at)[0] == pytest.approx(value, rel=1e-12, abs=0)
    assert module.drift_dx(0, at)[0, 0] == pytest.approx(slope, rel=1e-12, abs=0)


def test_a_float_is_printed_in_full():
    assert solver(terminal=(0.1 + 0.2) * x).terminal(1.0) == 0.1 + 0.2


def test_the_gradient_of_a_tied_maximum_sums_to_one():
    states = sp.symbols("x:3")
    module = solver(x=states, x0=[1] * 3, drift=[sp.Max(*states), 0, 0], diffusion=sp.eye(3), terminal=0)
    assert module.drift_dx(0, [1, 1, 1])[0].sum() == 1


def test_a_norm_has_a_finite_gradient_at_the_origin():
    module = solver(x=[x, v], x0=[1, 1], drift=[sp.sqrt(x**2 + v**2), 0], diffusion=sp.eye(2))
    assert module.drift_dx(0, [0, 0])[0].tolist() == [0, 0]


def test_a_maximum_keeps_a_nan():
    assert math.isnan(solver(terminal=sp.Max(x, 0)).terminal(math.nan))


def test_states_may_be_swapped_by_the_drift():
    module = solver(x=[x, v], x0=[0, 0], drift=[v, x], diffusion=sp.eye(2), terminal=x + 2 * v)
    assert module.solve(x0=[1, 0], rtol=1e-6).y0 == pytest.approx(math.cosh(1) + 2 * math.sinh(1), rel=1e-6)


def test_a_positive_symbol_still_gets_a_domain_that_its_root_needs():
    rate = sp.Symbol("rate", positive=True)
    module = solver(
        x=rate, x0=0.02, drift=0.01 - rate, diffusion=0.5 * sp.sqrt(sp.Max(rate, 0)), terminal=rate
    )
    assert module.solve(rtol=1e-6).y0 == pytest.approx(0.01 + 0.01 / math.e, rel=1e-6)


def test_functions_broadcast_over_points():
    module = solver(x=[x, v], x0=[1, 1], drift=[x * v, 1], diffusion=[[x], [2]])
    points = np.arange(12.0).reshape(3, 2, 2)
    assert module.drift(0.0, points)[..., 0] == pytest.approx(points.prod(axis=-1))
    assert module.diffusion(0.0, points).shape == (3, 2, 2, 1)
    assert module.diffusion_dx(0.0, [5, 6])[:, 0].tolist() == [[1, 0], [0, 0]]
    with pytest.raises(symbsde.OptionError, match="last axis"):
        module.drift(0.0, [1, 2, 3])
