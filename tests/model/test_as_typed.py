"""Models as people type them: with arrays, sums, special functions, long schedules and iterations."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from helpers import K, a, assert_true_error, call_greeks, model, option, positive, s, solver, t, x
from scipy.integrate import quad

import symbsde
from symbsde.compiler import generate, regenerate
from symbsde.model.special import _TRANSLATIONS

i, j = sp.symbols("i j", integer=True)


def gaussian_mean(function):
    return quad(lambda w: function(w) * math.exp(-w * w / 2), -12, 12, limit=200)[0] / math.sqrt(2 * math.pi)


def rebuilds_alike(module):
    return regenerate(module.DECLARATION) == module.__source__


def test_indexed_states_and_parameters_in_a_sum_and_a_product():
    X, w = sp.IndexedBase("X", shape=(2,)), sp.IndexedBase("w")
    terminal = sp.Sum(w[i] * X[i] * X[j], (j, 0, i), (i, 0, 1)) + sp.Product(X[i], (i, 0, 1))
    plane = solver(
        x=X,
        drift=[0, 0],
        diffusion=sp.eye(2),
        terminal=terminal,
        x0={X[1]: 3, X[0]: 2},
        parameters={w: [1, 10]},
    )
    assert_true_error(plane.solve(), 5 + 10 * (6 + 10) + 6, 1e-4)
    assert_true_error(plane.solve({"w": pd.Series({1: 1, 0: 0})}, x0={X[0]: 0}), 10, 1e-4)
    assert_true_error(plane.solve({w[1]: 0}), 11, 1e-4)
    assert rebuilds_alike(plane)


def test_matrix_symbols():
    X, Z, A = sp.MatrixSymbol("X", 2, 1), sp.MatrixSymbol("Z", 2, 1), sp.MatrixSymbol("A", 2, 2)
    plane = solver(
        x=X, z=Z, drift=-X, diffusion=sp.Identity(2), terminal=X.T * A.inv() * X, x0=[1, 2],
        driver=sp.Trace(A) + sp.Determinant(A) + (0 * Z.T * Z)[0, 0], parameters={A: np.diag([1.0, 2.0])},
    )  # fmt: skip
    variance = (1 - math.exp(-2)) / 2
    assert_true_error(plane.solve(), 3 * math.exp(-2) + 1.5 * variance + 5, 1e-4)


@pytest.mark.parametrize(
    ("terminal", "words"),
    [
        (sp.Sum(x**i, (i, 0, K)), "limits must be"),
        (sp.Sum(x**i, (i, 0, sp.oo)), "limits must be"),
        (sp.IndexedBase("w")[3], r"'w\[3\]' is not declared"),
        (sp.gamma(x), "except of parameters alone"),
        (sp.Function("mine")(K), "mine is not supported"),
    ],
)
def test_what_cannot_be_written_out_is_named(terminal, words):
    with pytest.raises(symbsde.ModelError, match=words):
        model(terminal=terminal, parameters={K: 1})


def test_sinc_is_smooth_through_zero():
    wave = solver(terminal=sp.sinc(a * x), drift=sp.sinc(x) * s, parameters={a: 2, s: 0})
    found = wave.solve(rtol=1e-7, sensitivities=["a"])
    assert_true_error(found, math.sqrt(math.pi / 8) * math.erf(math.sqrt(2)), 1e-7)
    assert found.sensitivities["a"] == pytest.approx((math.exp(-2) - found.y0) / 2, rel=1e-5)
    points = [0, 1e-9, 0.4999, 0.5001, 3]
    exact = [-1 / 3, *(float(sp.diff(sp.sin(x) / x, x, 2).evalf(30, subs={x: p})) for p in points[1:])]
    assert wave.drift_dxx(0, points, {"s": 1}).ravel() == pytest.approx(exact, rel=1e-13)
    assert not wave._solver.model.code.structure.singularities and rebuilds_alike(wave)


def test_every_special_function_matches_mpmath():
    n, p, q = sp.symbols("n p q")
    values = {n: 3, p: 0.3, q: 1.7}
    arguments = {
        **dict.fromkeys(("polygamma", "jn", "yn", "legendre", "laguerre"), (n, p)),
        **dict.fromkeys(("chebyshevt", "chebyshevu"), (n, p)),
        **dict.fromkeys(
            ("beta", "binomial", "RisingFactorial", "lowergamma", "uppergamma", "expint"), (q, p)
        ),
        **dict.fromkeys(("besselj", "bessely", "besseli", "besselk", "elliptic_f", "Mod"), (q, p)),
        **dict.fromkeys(("assoc_laguerre", "gegenbauer"), (n, q, p)),
        **dict.fromkeys(("betainc", "betainc_regularized"), (n, q, p / 2, p)),
        "jacobi": (n, q, p, p),
        "li": (q,),
    }
    calls = [getattr(sp, name)(*arguments.get(name, (p,))) for name in _TRANSLATIONS]
    calls += [
        sp.hyper([p], [q], p),
        sp.hyper([p, n], [q], p),
        sp.elliptic_e(q, p),
        sp.zeta(n, q),
        sp.floor(-q),
    ]
    states = sp.symbols(f"x:{len(calls)}")
    wide = solver(
        x=states,
        drift=calls,
        diffusion=sp.eye(len(calls)),
        terminal=0,
        x0=[0] * len(calls),
        parameters=values,
    )
    exact = [
        complex(call.replace(sp.erfcinv, lambda g: sp.erfinv(1 - g)).subs(values).evalf(20)) for call in calls
    ]
    assert wide.drift(0, np.zeros(len(calls))) == pytest.approx(exact, rel=1e-12)
    assert rebuilds_alike(wide)


def test_a_special_function_follows_its_parameter():
    scaled = solver(
        terminal=K * sp.gamma(a) * x**2, driver=sp.Function("ndtr")(a - 4), parameters={a: 2, K: 1}
    )
    found = scaled.solve({"a": 4}, sensitivities=["K"])
    assert [found.y0, found.sensitivities["K"]] == pytest.approx([6.5, 6], rel=1e-4)
    with pytest.raises(symbsde.OptionError, match="argument of gamma|argument of ndtr"):
        scaled.solve(sensitivities=["a"])
    with pytest.raises(symbsde.OptionError, match=r"gamma\(a\)"):
        scaled.solve({"a": -1})


@pytest.mark.parametrize("days", [150, 252])
def test_a_volatility_for_each_day(days):
    vols = [0.2 + 0.01 * (day % 7) for day in range(days)]
    daily = sp.Piecewise(
        *((vol, t < (day + 1) / days) for day, vol in enumerate(vols[:-1])), (vols[-1], True)
    )
    exact = call_greeks(100, 100, 0.05, math.sqrt(np.mean(np.square(vols))), 1)["price"]
    assert_true_error(option(positive(x - 100), vol=daily).solve(), exact, 1e-4)


def test_an_income_for_each_day():
    daily = sp.Piecewise(*((day % 7, t < (day + 1) / 365) for day in range(365)), (0, True))
    assert_true_error(solver(driver=daily).solve(), sum(day % 7 for day in range(365)) / 365, 1e-4)


def test_the_first_of_many_conditions_that_holds_decides():
    edges = np.random.default_rng(0).permutation(252) / 50 - 2.5
    bands = sp.Piecewise(*((k, (x > low) & (x < low + 0.05)) for k, low in enumerate(edges)), (-1, True))
    points = np.linspace(-2.999, 2.999, 500)
    exact = [next((k for k, low in enumerate(edges) if low < p < low + 0.05), -1) for p in points]
    assert solver(terminal=bands).terminal(points).tolist() == exact


def newton(square, steps):
    root = square
    for _ in range(steps):
        root = (root + square / root) / 2
    return root


def test_an_iteration_is_not_written_out_at_every_step():
    short, long = (
        generate(model(terminal=newton(1 + x**2, n), driver=newton(2 + x**2, n))._spec, complete=True)
        for n in (14, 28)
    )
    for_grids, for_paths = short.split("def form_terms")
    assert len(for_grids) < 100_000 and len(for_paths) < 15_000
    assert len(long) < 4 * len(short)  # sympy spreads each 1/2 over all earlier terms


def test_an_iteration_solves_and_typesets():
    root = newton(1 + x**2, 24)
    iterated = solver(terminal=root, diffusion=newton(a, 24), parameters={a: 1})
    assert_true_error(iterated.solve(), gaussian_mean(lambda w: math.hypot(1, w)), 1e-4)
    typeset = model(terminal=root)._repr_latex_()
    assert rebuilds_alike(iterated) and len(typeset) < 20_000  # written out, it would have millions


def test_names_side_by_side_do_not_read_as_one_word():
    S, vol = sp.symbols("S vol")
    assert (
        r"S \cdot \mathrm{vol}"
        in model(x=S, diffusion=S * vol, terminal=S, x0=1, parameters={vol: 1})._repr_latex_()
    )
