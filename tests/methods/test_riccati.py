"""The exact reduction of a linear-quadratic model, and its twins that must not be reduced."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, code_of

import symbsde
from benchmarks import many_states
from benchmarks.many_states import compiled, y
from benchmarks.tuned_wide.gentle import squares, symbols
from symbsde.interface import Reduction

t, a = sp.symbols("t a")
x, z = symbols(5)
REGULATOR = {
    "driver": a * squares(z[1:]) / 2 + x[0] * z[1] - y,
    "terminal": squares(x),
    "parameters": {a: -1},
    "t": t,
}


def test_a_regulator():
    known = many_states.regulator(10)
    found = known.solver.solve(rtol=1e-8)
    assert found.method == "riccati"
    assert_true_error(found, known.y0, 1e-8, known.uncertainty)
    assert (np.abs(found.z0 - known.z0) <= found.z0_error + 1e-9).all()


def test_every_term_against_a_manufactured_solution():
    """Far from the origin, and with every coefficient varying in time."""
    e = sp.Matrix(x) - sp.ones(5, 1) * 10**6
    exact = (1 + t) * squares(e) + sp.sin(3 * t) * e[0] * e[3] + sp.exp(t) * e[1] + 2
    drift = [sp.cos(t) * e[i - 1] - 3 * e[i] + i for i in range(5)]
    sigma = sp.eye(5) * (1 + t) + sp.ones(5, 5) / 7
    gradient = sp.Matrix([exact]).jacobian(x)

    def driver(y, z):
        return z[0] * z[1] / 5 - z[2] ** 2 + t * e[4] * z[0] + z[3] - (1 + t) * y

    generator = exact.diff(t) + gradient.dot(drift) + (sigma * sigma.T * sp.hessian(exact, x)).trace() / 2
    source = -generator - driver(exact, gradient * sigma)
    start = np.array([0.5, -1, 0, 2, 0.25]) + 1e6
    found = compiled(
        5,
        t=t,
        drift=drift,
        diffusion=sigma,
        driver=driver(y, z) + source,
        terminal=exact.subs(t, 1),
        x0=start.tolist(),
    ).solve(rtol=1e-6)
    at = dict(zip(x, start, strict=True)) | {t: 0}
    assert found.method == "riccati"
    assert_true_error(found, float(exact.subs(at)), 1e-6)
    assert found.z0 == pytest.approx(np.ravel((gradient * sigma).subs(at)).astype(float), abs=1e-6)
    assert found.hessian0 == pytest.approx(np.array(sp.hessian(exact, x).subs(at), float), abs=1e-6)


@pytest.mark.parametrize(
    ("weight", "integral"),
    [
        (sp.exp(-(((t - 0.37) / 1e-4) ** 2)) * 1e4, 0.37 * math.sqrt(math.pi)),
        (sp.Piecewise((0, t < 0.3), (1, True)), (1 - 0.3**2) / 2),
    ],
)
def test_a_pulse_or_a_step_in_time(weight, integral):
    found = compiled(5, t=t, driver=weight * squares(x), terminal=1).solve(rtol=1e-7)
    assert found.method == "riccati"
    assert_true_error(found, 1 + 5 * integral, 1e-7)


def test_a_pole_is_placed():
    """M' = a M^2 from M = 2 has its pole after a time of 1 / (2 a)."""
    module = compiled(5, driver=a * squares(z) / 2, terminal=squares(x), parameters={a: 2})
    with pytest.raises(symbsde.InstabilityError, match=r"explodes at t = 0\.75"):
        module.solve()
    assert_true_error(module.solve({"a": 0.499}, rtol=1e-7), -2.5 * math.log(1 - 0.998) / 0.499, 1e-7)


@pytest.mark.parametrize(
    "spoilt",
    [
        {"driver": y**2},
        {"driver": x[0] * y},
        {"driver": x[0] * z[0] ** 2},
        {"driver": sp.Abs(z[0])},
        {"driver": sp.Piecewise((1, x[0] > 0), (0, True))},
        {"terminal": x[0] ** 3},
        {"terminal": sp.Max(x[0], 0)},
        {"terminal": 1 / (1 + x[0] ** 2)},
        {"drift": [x[0] * x[1], 0, 0, 0, 0]},
        {"diffusion": sp.diag(2 + x[1], 1, 1, 1, 1)},
        {"obstacle": x[0] - 9},
    ],
    ids=str,
)
def test_a_twin_that_spoils_the_structure_is_not_reduced(spoilt):
    assert code_of(compiled(5, **REGULATOR)).structure.reductions == (Reduction.RICCATI,)
    assert not code_of(compiled(5, **REGULATOR | spoilt)).structure.reductions
