"""Section 6 of Fujii and Takahashi (2018), by their own scheme."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import solver, x, y, z

import symbsde
from benchmarks.formulas import black_scholes
from benchmarks.solvers import call_spread, quadratic_kinked, quadratic_smooth
from generated import american_put, two_rates


@pytest.mark.parametrize(
    ("module", "a", "exact"),  # Cole-Hopf, by quadrature
    [
        (quadratic_smooth, 1, 4.28204244488),
        (quadratic_smooth, 20, 5.74616218457),
        (quadratic_kinked, 2, 2.54280145440),
        (quadratic_kinked, 20, 4.19622908270),
    ],
)
def test_quadratic_drivers(module, a, exact):
    assert module.solve({"a": a}, method="paper", steps=500).y0 == pytest.approx(exact, rel=1e-3)


def test_the_spread_gives_the_printed_values():
    assert call_spread.solve(method="paper", steps=3000).y0 == pytest.approx(2.96, abs=0.005)
    assert call_spread.solve({"R": 3.01}, method="paper", steps=3000).y0 == pytest.approx(6.38, abs=0.005)


def test_the_scheme_is_the_printed_recursion():
    """Three steps of section 5.1 by hand, with a drift that carries past the next node."""
    h, spacing = 0.1, 1.5 * math.sqrt(0.1)

    def drift(w):
        return 4 + math.sin(w)

    def u(step, node):
        w = node * spacing
        if step == 3:
            return math.cos(w)
        end = w + h * drift(w)
        near = round(end / spacing)
        low, middle, high = (u(step + 1, near + k) for k in (-1, 0, 1))
        slope, bend, beyond = (
            (high - low) / (2 * spacing),
            (high - 2 * middle + low) / spacing**2,
            end - near * spacing,
        )
        value = middle + slope * beyond + bend * beyond**2 / 2 + h * bend / 2
        control = (slope + bend * beyond) * (1 + h * math.cos(end))
        return value + h * (control**2 / 2 - value)

    module = solver(z=z, drift=4 + sp.sin(x), driver=z**2 / 2 - y, terminal=sp.cos(x), T=0.3)
    assert module.solve(method="paper", steps=3, zeta=1.5, truncation=None).y0 == pytest.approx(
        u(0, 0), rel=1e-12
    )


@pytest.mark.parametrize("d", [3, 4])
def test_three_and_four_dimensions(d):
    states = sp.symbols(f"x:{d}")
    module = solver(
        x=states, x0=[0] * d, drift=[0.1] * d, diffusion=sp.eye(d) / 2, terminal=sp.cos(sum(states))
    )
    assert module.solve(method="paper", steps=30).y0 == pytest.approx(
        math.exp(-d / 8) * math.cos(d / 10), rel=0.02
    )


def test_an_unstable_zeta_is_refused_with_one_that_works():
    options = {"method": "paper", "steps": 1000, "coordinates": "declared"}
    with pytest.raises(symbsde.InstabilityError, match=r"zeta = 30 is unstable at t = .*, x = ") as caught:
        two_rates.solve(zeta=30, **options)
    error = caught.value
    assert 0 <= error.time <= 1 and error.place[0] > 100 and f"zeta = {error.zeta:g} works" in str(error)
    assert two_rates.solve(zeta=error.zeta, **options).y0 == pytest.approx(
        black_scholes(100, 106, 0.06, 0.3, 1), rel=5e-3
    )


def test_a_strong_driver_needs_truncation():
    with pytest.raises(symbsde.InstabilityError) as caught:
        quadratic_smooth.solve({"a": 20}, method="paper", steps=200, zeta=0.9, truncation=None)
    assert 0 < caught.value.time < 1


def test_the_papers_truncation_rule_converges():
    found = [
        quadratic_smooth.solve({"a": 12}, method="paper", steps=n, truncation=(2, 1 / 3)).y0
        for n in (50, 500)
    ]
    errors = np.abs(np.array(found) - 5.62093737552)
    assert errors[1] < min(errors[0] / 3, 0.02)


def test_a_bound_that_does_not_grow_is_counted_in_the_error():
    module = solver(z=z, driver=z**2 / 2, terminal=2 * x)
    assert module.solve(steps=50, truncation=(1, 0)).y0 == pytest.approx(
        1.5, rel=1e-4
    )  # Huber's continuation
    with pytest.raises(symbsde.ToleranceError) as caught:
        module.solve(truncation=(1, 0), max_seconds=0.3)
    assert abs(caught.value.solution.y0 - 2) <= caught.value.solution.error


def test_derivative_bounds_are_in_declared_coordinates():
    module = solver(drift=0, diffusion=0.2 * x, x0=3, terminal=sp.sin(2 * x))
    assert module.solve(method="paper", steps=4000).derivative_bounds == pytest.approx([1, 2, 4, 8], rel=0.03)


def test_derivative_bounds_show_a_kink():
    coarse, fine = (two_rates.solve(method="paper", steps=n).derivative_bounds for n in (100, 1600))
    assert fine[1] == pytest.approx(1, abs=0.1)
    assert fine[2] > 1.8 * coarse[2]


def test_only_the_nodes_that_matter_are_swept():
    found = quadratic_smooth.solve(method="paper", steps=400, zeta=1)
    whole_box = (2 * 6 * 0.5 * 20) ** 2 * 400
    assert 0.3 * whole_box < found.node_updates < 0.8 * whole_box


def test_it_can_also_be_refined_to_a_tolerance():
    found = two_rates.solve(method="paper", rtol=1e-5)
    assert abs(found.y0 - black_scholes(100, 106, 0.06, 0.3, 1)) <= found.error <= 1.3e-4


def test_what_it_lacks_is_refused_by_name():
    with pytest.raises(symbsde.OptionError, match="an obstacle"):
        american_put.solve(method="paper", steps=10)
    with pytest.raises(symbsde.OptionError, match="sensitivities"):
        two_rates.solve(method="paper", steps=10, sensitivities=["K"])
