import math

import pytest
import sympy as sp
from helpers import assert_true_error, option, positive, s, solver, x, y


def test_a_call_without_volatility_is_its_forward():
    still = option(positive(x - 100), vol=s, barriers={x: (99, None)}, parameters={s: 0.0})
    found = still.solve(rtol=1e-6)
    assert_true_error(found, 100 - 100 * math.exp(-0.05), 1e-6)
    assert (found.method, found.z0[0], found.z0_error[0]) == ("characteristics", 0, 0)
    assert found.gradient0[0] == pytest.approx(1, abs=1e-4)
    assert still.solve({"s": 0.2}).method == "grid"


def test_the_best_time_to_stop_along_the_path():
    """exp(-t / 2) (1 + t) is greatest at t = 1."""
    found = solver(drift=1, diffusion=0, driver=-y / 2, obstacle=x, x0=1, T=3).solve()
    assert_true_error(found, 2 * math.exp(-0.5), 1e-4)


def test_a_path_that_meets_its_barrier():
    found = solver(drift=1, diffusion=0, driver=-y, barriers={x: (None, 0.37)}, rebate=2).solve(rtol=1e-2)
    assert_true_error(found, 2 * math.exp(-0.37), 1e-2)


def test_a_nonlinear_driver_and_the_hessian():
    """u = 1 / (1 / xi + T - t) along x exp(-t)."""
    found = solver(drift=-x, diffusion=0, driver=-(y**2), terminal=x**2, x0=2).solve(rtol=1e-6)
    exact = 1 / (sp.exp(2) / x**2 + 1)
    assert_true_error(found, float(exact.subs(x, 2)), 1e-6)
    assert found.hessian0[0, 0] == pytest.approx(float(exact.diff(x, 2).subs(x, 2)), rel=1e-3)


@pytest.mark.parametrize("width", [1, 0.01])
def test_an_obstacle_that_peaks_between_the_times(width):
    peak = solver(drift=1, diffusion=0, terminal=0, obstacle=sp.exp(-(((x - 0.37) / width) ** 2)))
    assert_true_error(peak.solve(rtol=1e-3), 1, 1e-3)


def test_a_band_that_the_first_steps_pass_over():
    band = solver(
        drift=1, diffusion=0, terminal=0, driver=sp.Piecewise((100, (x > 0.37) & (x < 0.38)), (0, True))
    )
    assert_true_error(band.solve(rtol=0.1), 1, 0.1)


def test_a_put_that_starts_on_its_kink_and_never_pays():
    assert_true_error(option(positive(100 - x), vol=0, obstacle=positive(100 - x)).solve(), 0, 1e-4)
