"""Kinks and jumps of the equation between the nodes: every estimate of a study holds, not only the last."""

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, solver, t, x, y
from scipy.integrate import quad
from scipy.linalg import solve_banded
from scipy.stats import norm

from benchmarks.error_study import draw_of
from benchmarks.tuned.features_off_the_axes import tabulated_bonus_in_a_brief_window_beside_a_wall
from benchmarks.tuned.systems.slow_kinks import basis_points_of_cva_and_dva_on_an_outright
from symbsde import ToleranceError
from symbsde.grid import choice

place, width = sp.symbols("place width")
TENT = sp.Max(1 - sp.Abs(x - place) / width, 0)
BAND = sp.Piecewise((1, sp.Abs(x - place) < width), (0, True))


def assert_all_hold(estimates, exact, reached):
    assert all(abs(found.y0 - exact) <= found.error for found in estimates)
    assert min(found.error for found in estimates) < reached


def mean_income(shape, centre, half, start=0.0, speed=0.0, mirrored=False):
    """Of a Brownian motion over a year. `shape` is the source on [-1, 1], and a wall at 0 adds its image."""

    def rate(time):
        def weighted(offset):
            at = centre + half * offset - speed * time
            return shape(offset) * sum(
                norm.pdf(at, side * start, time**0.5) for side in (1, -1)[: 1 + mirrored]
            )

        offsets, weights = np.polynomial.legendre.leggauss(20)
        return sum(weights @ weighted(side * (offsets + 1) / 2) for side in (1, -1)) * half / 2

    return quad(rate, 0, 1, epsabs=1e-12)[0]


def tent(offset):
    return 1 - abs(offset)


def test_a_tabulated_tent_on_which_three_levels_err_alike(monkeypatch, estimates):
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])
    family = tabulated_bonus_in_a_brief_window_beside_a_wall
    _, _, draw = draw_of(family, 8, 2040)
    with pytest.raises(ToleranceError):
        family.solver.solve(draw.params, x0=draw.x0, T=draw.T, rtol=1e-3, max_seconds=2, method="grid")
    assert_all_hold(estimates, draw.y0, reached=0.01)


@pytest.mark.parametrize(
    ("scheme", "is_a_band", "centre", "half", "reached"),
    [
        (choice.explicit, False, 1.54, 0.13, 1e-3),
        (choice.explicit, True, 0.8, 0.21, 0.2),
        (choice.implicit, True, 1.37, 0.07, 0.03),
    ],
)
def test_a_source_on_which_levels_err_alike(monkeypatch, estimates, scheme, is_a_band, centre, half, reached):
    """Nodes can be put on only one end of a band, if a wall has one too."""
    monkeypatch.setattr(choice, "RIVALS", [scheme])
    own = {"driver": BAND / width, "reflecting": {x: (0, None)}} if is_a_band else {"driver": TENT / width}
    model = solver(terminal=1, x0=0.3, parameters={place: centre, width: half}, **own)
    with pytest.raises(ToleranceError):
        model.solve(rtol=1e-7, max_seconds=0.1, method="grid")
    income = mean_income(np.ones_like if is_a_band else tent, centre, half, start=0.3, mirrored=is_a_band)
    assert_all_hold(estimates, 1 + income / half, reached)


def test_a_tent_whose_corners_all_fit_on_nodes_is_extrapolated(monkeypatch):
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])
    pieces = sp.Piecewise((0, x < 0.4), (x / 0.3 - 4 / 3, x < 0.7), (10 / 3 - x / 0.3, x < 1), (0, True))
    found = solver(driver=pieces, terminal=1).solve(rtol=1e-6, max_seconds=2, method="grid")
    assert_true_error(found, 1 + mean_income(tent, 0.7, 0.3), 1e-6)


def test_a_moving_tent_averages_over_its_place_between_the_nodes(monkeypatch):
    """If it were counted as a standing one is, this tolerance would take hundreds of nodes to a deviation."""
    monkeypatch.setattr(choice, "RIVALS", [choice.explicit])
    moving = solver(driver=TENT.subs({x: x + t, place: 1.2, width: 0.4}), terminal=1)
    found = moving.solve(rtol=1e-5, max_seconds=0.2, method="grid")
    assert_true_error(found, 1 + mean_income(tent, 1.2, 0.4, speed=1.0), 1e-5)


@pytest.mark.parametrize("foot", [0.0355, -0.03])
def test_a_start_beside_a_steep_ramp_is_read_from_its_own_side(estimates, foot):
    """The start is too near the ramp's corners to have a node of its own."""
    ramp = sp.Min(sp.Max((x - place) / width, 0), 1)
    model = solver(driver=ramp - y / 2, terminal=0, parameters={place: foot, width: 0.002})
    model.solve(rtol=1e-6, method="lines")

    def call(strike, time):
        return time**0.5 * norm.pdf(strike / time**0.5) - strike * norm.sf(strike / time**0.5)

    exact = quad(
        lambda s: np.exp(-s / 2) * (call(foot, s) - call(foot + 0.002, s)) / 0.002, 0, 1, epsabs=1e-12
    )
    assert_all_hold(estimates, exact[0], reached=1e-6)


@pytest.mark.parametrize("number", [4, 9])
def test_a_kink_in_y_that_hardly_moves(number):
    family = basis_points_of_cva_and_dva_on_an_outright
    _, rtol, draw = draw_of(family, number, 2042)
    found = family.solver.solve(draw.params, x0=draw.x0, T=draw.T, rtol=rtol, **draw.options)
    assert (np.abs(found.y0 - draw.y0) <= found.error).all()


def test_a_forward_whose_charge_begins_where_the_moving_nodes_keep_it():
    """The reference takes Crank and Nicolson's steps on very fine nodes, in the logarithm."""
    drift, vol, strike, charge = 0.0122021933, 0.3891012619, 0.8695407608, 0.0291356544
    w, h = np.linspace(-3, 3, 6001), 1 / 200
    bend, slope = vol**2 / 2 / 1e-6, (drift - vol**2 / 2) / 2e-3
    stencil = np.array([bend + slope, -2 * bend - 0.03, bend - slope]) * h / 2
    bands, u = np.outer([0, 1, 0] - stencil, np.ones(len(w) - 2)), np.exp(w) - strike
    for _ in range(200):
        known, new = u[1:-1] + np.convolve(u, stencil, "valid"), u.copy()
        known[[0, -1]] += stencil[[2, 0]] * u[[0, -1]]
        for _ in range(3):
            source = h * charge * (u.clip(0) + new.clip(0))[1:-1] / 2
            new[1:-1] = solve_banded((1, 1), bands, known - source)
        u = new
    driver = -0.03 * y - charge * sp.Max(y, 0)
    model = solver(drift=drift * x, diffusion=vol * x, driver=driver, terminal=x - strike, x0=1)
    assert_true_error(model.solve(rtol=1e-5), u[3000], 1e-5, uncertainty=1e-8)
