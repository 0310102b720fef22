"""The exact reduction of a quadratic driver, and its twins that must not be reduced."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, code_of, positive
from scipy import special
from typer.testing import CliRunner

import symbsde
from benchmarks import many_states
from benchmarks.many_states import compiled, stocks, y
from benchmarks.tuned_wide.gentle import squares, symbols
from symbsde.cli import app
from symbsde.interface import Reduction

t, a = sp.symbols("t a")
x, z = symbols(5)
QUADRATIC = {"driver": a * squares(z) / 2, "terminal": sp.sin(sum(x)), "parameters": {a: 2}, "t": t}


@pytest.mark.parametrize(
    ("pose", "rtol"),
    [
        (lambda: many_states.hjb(5), 1e-4),
        (lambda: many_states.hjb(10, 50), 1e-2),
        (lambda: many_states.hjb(100, 10), 1e-3),
        (lambda: many_states.waves(3, separable=False), 1e-3),
        (lambda: many_states.waves(10, separable=True), 3e-3),
    ],
)
def test_strong_quadratic_drivers(pose, rtol):
    known = pose()
    found = known.solver.solve(rtol=rtol)
    assert found.method == "cole-hopf"
    assert_true_error(found, known.y0, rtol, known.uncertainty)
    assert known.z0 is None or (np.abs(found.z0) <= found.z0_error).all()


def test_with_mean_reversion_and_linear_terms():
    """Each state ends normal, and exp(-a x^2) has a mean in closed form."""
    speeds, start = np.array([0.1, 0.5, 1, 3, 400]), np.array([1, -1, 0.5, 2, 3])
    drift = [-speed * state for speed, state in zip(speeds.tolist(), x, strict=True)]
    found = compiled(
        5,
        drift=drift,
        driver=squares(z) + 0.3 * sum(z) + 7,
        terminal=sp.Max(-squares(x), -1e3),
        x0=start.tolist(),
    ).solve(rtol=1e-4)
    flow, widened = np.exp(-speeds), 1 - 2 * np.expm1(-2 * speeds) / speeds
    mean = flow * start + 0.3 * (1 - flow) / speeds
    assert found.method == "cole-hopf"
    assert_true_error(found, 7 - (np.log(widened) / 4 + mean**2 / widened).sum(), 1e-4)
    assert (np.abs(found.z0 + 2 * mean * flow / widened) <= found.z0_error + 1e-15).all()
    assert np.diag(found.hessian0) == pytest.approx(-2 * flow**2 / widened, abs=0.02)


@pytest.mark.parametrize(
    "spoilt",
    [
        {"driver": a * squares(z) / 2 - y / 10},
        {"driver": a * squares(z[1:]) / 2},
        {"driver": a * squares(z) / 2 + z[0] ** 2 / 100},
        {"driver": a * squares(z) / 2 + z[0] * z[1]},
        {"driver": a * squares(z) / 2 + sp.Abs(z[0])},
        {"driver": a * squares(z) / 2 + sp.Piecewise((1, z[0] > 0), (0, True))},
        {"driver": a * squares(z) / 2 + x[0]},
        {"driver": a * (1 + t) * squares(z) / 2},
        {"driver": a * squares(z) ** 2},
        {"drift": [sp.sin(x[0]), 0, 0, 0, 0]},
        {"drift": [t, 0, 0, 0, 0]},
        {"diffusion": sp.diag(2 + sp.cos(x[0]), 1, 1, 1, 1)},
        {"obstacle": sp.sin(sum(x))},
        {"barriers": {x[0]: (-1, None)}},
    ],
    ids=str,
)
def test_a_twin_that_spoils_the_structure_is_not_reduced(spoilt):
    assert code_of(compiled(5, **QUADRATIC)).structure.reductions == (Reduction.COLE_HOPF,)
    assert not code_of(compiled(5, **QUADRATIC | spoilt)).structure.reductions


def test_a_strength_of_zero_is_left_to_another_method():
    found = compiled(5, **QUADRATIC).solve({"a": 0}, x0=[0.2] * 5, rtol=1e-2)
    assert found.method != "cole-hopf"
    assert_true_error(found, math.sin(1) * math.exp(-2.5), 1e-2)


@pytest.mark.parametrize("discount", [0, 0.02])
def test_an_exponential_without_a_mean_is_said_to_explode(discount):
    module = compiled(
        5, **stocks(5, 0, 0.2, 1), driver=squares(z) / 2 - discount * y, terminal=positive(sum(x) - 5)
    )
    with pytest.raises(symbsde.InstabilityError, match="explodes"):
        module.solve(rtol=1e-2)


@pytest.mark.parametrize(("discount", "said"), [(0, True), (1, False)])
def test_show_says_so(tmp_path, discount, said):
    (tmp_path / "model.py").write_text(
        "import sympy as sp\nfrom symbsde import BSDE\nx, y, z = sp.symbols('x y z')\n"
        f"model = BSDE(name='m', x=x, y=y, z=z, drift=0, diffusion=1, "
        f"driver=z**2 - {discount} * y, terminal=x, x0=0, T=1)"
    )
    result = CliRunner().invoke(app, ["show", str(tmp_path / "model.py")])
    assert result.exit_code == 0 and ("Cole-Hopf" in result.output) == said


@pytest.mark.parametrize("method", ["auto", "paths", "projection"])
@pytest.mark.parametrize(
    ("strength", "pays"),
    [
        (12, lambda e: 1 + positive(e - 5.5)),
        (1, lambda e: 10 - e / 4 + 11 * positive(e - 5)),
        (-2, lambda e: sp.Min(e**2, (e - 6) ** 2 - 7)),
    ],
)
def test_a_distant_peak_of_the_weight_is_not_overlooked(strength, pays, method):
    e = np.linspace(-30, 30, 60_001)
    exponents = strength * sp.lambdify(t, pays(t))(e) - e**2 / 2
    exact = (special.logsumexp(exponents) - special.logsumexp(-(e**2) / 2)) / strength
    module = compiled(5, driver=strength * squares(z) / 2, terminal=pays(sum(x) / sp.sqrt(5)))
    with pytest.raises(symbsde.ToleranceError, match="more than is left of max_seconds") as refusal:
        module.solve(method=method, rtol=1e-2, max_seconds=1)
    best = refusal.value.solution
    if (strength, method) == (-2, "auto"):  # three methods share the second, and none reaches an estimate
        assert best is None
    else:
        assert abs(best.y0 - exact) <= best.error
