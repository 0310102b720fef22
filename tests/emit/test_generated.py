"""generated/ holds the golden files, which `make golden` refreshes. The other examples are compiled here."""

import ast
import functools
import importlib
import math
import re
import runpy

import numpy as np
import pytest
import sympy as sp
from helpers import (
    EXAMPLES,
    ROOT,
    B,
    K,
    assert_true_error,
    code_of,
    model,
    python,
    solver,
    t,
    v,
    x,
    y,
    z1,
    z2,
)

from benchmarks import formulas
from benchmarks.references import by_crank_nicolson, by_quadrature
from benchmarks.solvers import models, solver_of
from symbsde.compiler import generate

GOLDEN = sorted(path.stem for path in ROOT.glob("generated/*.py"))


def test_the_golden_files_are_current():
    assert len(GOLDEN) == 5
    assert python("-m", "symbsde", "compile", *(EXAMPLES / f"{name}.py" for name in GOLDEN), "--check") == ""


def test_every_example_gives_the_same_module_under_another_hash_seed(tmp_path):
    python("-m", "symbsde", "compile", *sorted(EXAMPLES.glob("*.py")), "-o", tmp_path, PYTHONHASHSEED=12345)
    written = {path.stem: path.read_text(encoding="utf-8") for path in tmp_path.glob("*.py")}
    assert written.keys() == models().keys() == {name for name, *_ in ANSWERS}
    assert [name for name, source in written.items() if source != solver_of(name).__source__] == []


def _indifference():
    """Musiela and Zariphopoulou's formula, under the minimal martingale measure."""
    aversion, drift = 0.1 * (1 - 0.8**2), 0.05 - 0.8 * 0.3 * 0.3 - 0.3**2 / 2

    def utility(n):
        return math.exp(-aversion * max(100 - 100 * math.exp(drift + 0.3 * n), 0))

    return -math.log(formulas.gaussian_mean(utility, [-drift / 0.3])) / aversion


def _call_on_dividends():
    """It is exercised, if ever, just before one."""

    def before(S, u):
        return np.maximum(np.interp(S - 2, S, u), S - 100)

    dates = {0.25: before, 0.5: None, 0.75: before, 1: None}
    return by_crank_nicolson(
        100,
        400,
        lambda t: 0.04 + (t > 0.5) / 100,
        lambda *_: 0.25,
        lambda S: np.maximum(S - 100, 0),
        dates,
        16,
    )[0]


def _autocallable():
    def before(k, S, u):
        return np.where(100 - 5 * k <= S, 108 + 8 * k, np.where(S >= 65, 100, S) if k == 2 else u)

    return by_quadrature(100, 0.03, 0.25, [1, 2, 3], [65, 90, 95, 100], before)


def _bond_with_one_call():
    """On a flat curve of 4%, a zero less a call on it (Jamshidian 1989)."""
    deviation = 0.01 * -math.expm1(-0.25) / 0.05 * math.sqrt(-math.expm1(-0.5) / 0.1)
    return 100 * math.exp(-0.4) - math.exp(-0.2) * formulas.black(100 * math.exp(-0.2), 82, deviation)


def _convertible():
    """The cash is a barrier digital at the risky rate.
    The rest is the stock, less what is given up for the cash.
    """

    def never_called_and_below(drift):
        return formulas.normal(-drift * 5 / deviation) - 1.3 ** (2 * drift / 0.04) * formulas.normal(
            (-2 * math.log(1.3) - drift * 5) / deviation
        )

    deviation = 0.2 * math.sqrt(5)
    cash = 100 * math.exp(-0.07 * 5) * never_called_and_below(0.03)
    return [100 - 100 * never_called_and_below(0.07) + cash, cash]


ANSWERS = [
    ("dividends", {"side": 1}, 1e-5, _call_on_dividends(), 2e-5),
    ("autocallable", {}, 1e-6, _autocallable(), 1e-9),
    ("callable_bond", {"forward": 0.04, "coupon": 0, "price": {5: 82}}, 1e-6, _bond_with_one_call(), 0),
    ("calibration", {}, 1e-5, formulas.american_put(100, 100, 0.04, 0.2, 1), 1e-7),
    ("quadratic_smooth", {}, 1e-7, 4.28204244488, 1e-10),  # Cole-Hopf, by quadrature
    ("quadratic_kinked", {"a": 2}, 1e-5, 2.54280145440, 1e-10),
    ("two_rates", {}, 1e-7, formulas.black_scholes(100, 106, 0.06, 0.3, 1), 0),
    ("call_spread", {}, 1e-6, 2.9584536, 1e-7),  # the paper has 2.96; this is from a separate grid code
    ("american_put", {}, 1e-5, formulas.american_put(36, 40, 0.06, 0.2, 1), 1e-7),
    ("xva", {"K": 0}, 1e-6, 100 * math.exp(-0.04 * 5), 0),  # always an asset
    ("xva", {"dva": 0.04}, 1e-6, (100 - 115 * math.exp(-0.15)) * math.exp(-0.2), 0),  # linear
    ("indifference", {}, 1e-6, _indifference(), 1e-9),
    ("heston", {}, 1e-5, 7.379832496149447, 0),  # BENCHOP
    ("sabr", {}, 3e-5, 0.166240814653231, 1e-8),  # BENCHOP-SLV
    ("down_and_out", {}, 1e-6, 6.7924, 5e-5),  # Haug (2007)
    ("uncertain_volatility", {}, 1e-4, 2.2977, 5e-5),  # Pooley, Forsyth and Vetzal (2003)
    ("coupled", {}, 1e-7, math.exp(-0.1) * math.sin(1), 0),
    ("merton", {}, 1e-6, -(((2 * math.exp(0.06) + 0.5) * math.exp(0.2**2 / 3)) ** -2) / 2, 0),
    # At rest, it consumes what it yields beyond its wear. The noise costs about its square.
    ("ramsey", {"s": 1e-4}, 1e-3, -20 / (0.5 * 1.5 ** (3 / 7) - 0.05 * 1.5 ** (10 / 7)), 1e-5),
    # Always an asset: the adjustment is the losses' rate, for as long as neither party defaults.
    ("xva_system", {"K": 0}, 1e-6, [100, 100 + 100 * 0.04 * math.expm1(-0.35) / 0.07], 0),
    ("convertible", {"coupon": 0}, 1e-5, _convertible(), 1e-8),
    (
        "regimes",
        {},
        1e-6,
        formulas.regime_calls(100, 100, 0.04, [0.15, 0.4], np.array([[-0.5, 0.5], [2, -2]]), 1),
        1e-9,
    ),
    ("american_jumps", {}, 1e-4, 3.24124, 2e-5),  # d'Halluin, Forsyth and Labahn (2004)
    ("hjb", {}, 1e-3, 4.5901617246, 1e-9),  # Cole-Hopf, by quadrature
]


@pytest.mark.parametrize(
    ("name", "params", "rtol", "exact", "uncertainty"), ANSWERS, ids=[name for name, *_ in ANSWERS]
)
def test_each_example_is_solved_by_what_its_module_holds(name, params, rtol, exact, uncertainty, monkeypatch):
    monkeypatch.setattr("symbsde.on_demand.part_source", lambda *part: pytest.fail(f"{part[2]} is deferred"))
    found = (importlib.import_module(f"generated.{name}") if name in GOLDEN else solver_of(name)).solve(
        params, rtol=rtol
    )
    assert_true_error(found, exact, rtol, uncertainty)


@pytest.mark.parametrize("name", ["two_rates", "regimes"])
def test_a_second_process_neither_compiles_nor_loads_the_compiler(name):
    script = (
        f"import sys; from generated import {name}; {name}.solve();"
        "print(*(name for name in ('sympy', 'jinja2', 'numba') if name in sys.modules))"
    )
    assert python("-c", script).strip() in ("", "numba")
    assert python("-c", script).strip() == ""


def test_help_imports_nothing_heavy():
    script = "import sys, symbsde.cli; print(*{'sympy', 'numpy', 'numba'} & set(sys.modules))"
    assert python("-c", script).strip() == ""


def _inner_loop(module):
    function = next(
        n for n in ast.walk(ast.parse(module.__source__)) if getattr(n, "name", "") == "grid_sweep"
    )
    return ast.unparse([node for node in ast.walk(function) if isinstance(node, ast.For)][-1])


def test_what_does_not_depend_on_u_is_out_of_the_inner_loop():
    module = solver(
        x=[x, v],
        x0=[0, 0],
        drift=[sp.sin(x + t), sp.exp(-(v**2))],
        diffusion=sp.eye(2),
        driver=sp.cos(x - v) * y,
    )
    assert "np." not in _inner_loop(module)


def test_zeros_and_unused_features_are_absent():
    module = solver(x=[x, v], x0=[0, 0], drift=[0, 0], diffusion=sp.eye(2))
    assert "ddu_0_0" in _inner_loop(module)
    assert not any(word in _inner_loop(module) for word in ("ddu_0_1", " du_0", "capped", "maximum"))
    assert "grid.sensitivity" not in module.__source__ and "barrier_value" not in module.__source__


def test_generated_code_is_clean_for_ruff(tmp_path):
    long = sum(sp.Piecewise((sp.sin(k * x + t) * y, x > k * v), (k * z1**2, True)) for k in range(1, 9))
    plane = {"x": [x, v], "z": [z1, z2], "x0": [1, 1], "drift": [t * v, K], "parameters": {K: 1, B: 9}}
    variants = [
        {},
        {"terminal": 0, "diffusion": 0},
        {"driver": sp.erf(y) + sp.exp(t), "obstacle": sp.Max(t - x, 0), "upper_obstacle": 5 + x**2},
        {
            **plane,
            "diffusion": [[x, 1], [0, sp.sqrt(v)]],
            "driver": long,
            "terminal": sp.Heaviside(x - K * v),
        },
        {**plane, "diffusion": sp.eye(2), "barriers": {x: (0, B)}, "rebate": t * v},
        {**plane, "diffusion": sp.diag(x, v), "obstacle": K - x, "exercise_times": np.linspace(0, 1, 60)},
    ]
    for number, keywords in enumerate(variants):
        (tmp_path / f"m{number}.py").write_text(solver(**keywords).__source__)
        (tmp_path / f"complete{number}.py").write_text(generate(model(**keywords)._spec, complete=True))
    assert "passed" in python("-m", "ruff", "check", "--no-cache", "--config", "pyproject.toml", tmp_path)


def test_sweeps_are_vectorised():
    from benchmarks.solvers import quadratic_smooth
    from generated import heston
    from symbsde.jit.build import compile_kernel

    for sweep in (code_of(quadratic_smooth).paper.solution, code_of(heston).grid.solution):
        assert " x double>" in compile_kernel(sweep.kernel.function, vectorised=True).inspect_llvm()


def test_a_sweep_shows_its_equation_and_the_formula_of_each_constant():
    source = (ROOT / "generated/two_rates.py").read_text()
    sweep = source[source.index("@numba_vectorised") : source.index("def grid_constants")]
    assert re.search(r"-du/dt = +1/2 \* s\*\*2 \* u_0_0", sweep) and "exp(s_0 + time * velocity_0)" in sweep
    hoisted = re.findall(r"^ +(?:const|stage)_\d+ = .*", sweep, re.M)
    assert hoisted and all("  # " in line for line in hoisted)
    assert "1 / 24" in source and "0.04166" not in source


def _stated_equation(module):
    """The right-hand side in the module's docstring, and what it says that its symbols mean."""
    rows = module.__doc__.partition("-du/dt =")[2].partition("\n\n")[0]
    right_hand_side, *definitions = re.split(r"\n +(\w+) =", rows)
    names = {name: sp.Symbol(name) for name in re.findall(r"\b[A-Za-z]\w*\b(?!\()", rows)}
    read = functools.partial(sp.parse_expr, local_dict=names)
    meanings = dict(zip(definitions[::2], map(read, definitions[1::2]), strict=True))
    return read(" ".join(right_hand_side.split())), meanings


def test_a_module_states_its_equation_as_a_textbook_does():
    from generated import heston, uncertain_volatility

    S, eta, rho, kappa, theta, r, driver = sp.symbols("S eta rho kappa theta r driver")
    u_S, u_v, u_SS, u_Sv, u_vv = sp.symbols("u_S u_v u_SS u_Sv u_vv")
    diffusion = v * (S**2 * u_SS + 2 * rho * eta * S * u_Sv + eta**2 * u_vv) / 2
    found, meanings = _stated_equation(heston)
    assert sp.expand(found - diffusion - r * S * u_S - kappa * (theta - v) * u_v - driver) == 0
    assert meanings == {"y": sp.Symbol("u")}
    assert _stated_equation(uncertain_volatility)[1] == {"y": sp.Symbol("u"), "gamma": u_SS}


def test_a_parameter_may_have_the_name_of_a_derivative():
    u_x, u_xx = sp.symbols("u_x u_xx")
    module = solver(drift=u_x, diffusion=u_xx, terminal=x**2, parameters={u_x: 2, u_xx: 3})
    assert_true_error(module.solve(method="lines"), 2**2 + 3**2, 1e-4)


def test_no_line_breaks_inside_a_subscript():
    for source in (solver_of(name).__source__ for name in models()):
        subscripts = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Subscript)]
        assert all(node.lineno == node.end_lineno for node in subscripts)


def test_a_wide_model_makes_a_short_file_without_grid_kernels():
    states = sp.symbols("x:100")
    module = solver(
        x=states,
        x0=[1] * 100,
        drift=[0] * 100,
        diffusion=sp.diag(*states),
        terminal=sp.Min(*states, evaluate=False),
    )
    assert module.__source__.count("\n") < 2500
    assert "_sweep" not in module.__source__
    assert module.terminal(range(7, 107)) == 7


def test_the_calibration_finds_the_curve_that_made_its_quotes():
    example, module = runpy.run_path(EXAMPLES / "calibration.py"), solver_of("calibration")
    quotes = {strike: formulas.american_put(100, strike, 0.04, 0.27, 1) for strike in example["QUOTES"]}
    assert example["calibrate"](module, quotes) == pytest.approx([0.27] * 5, abs=2e-3)
