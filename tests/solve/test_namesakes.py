"""A parameter that only has the name of the horizon or the start never moves with it."""

import math

import pytest
import sympy as sp
from helpers import MODEL_FILE, assert_true_error, solver, t, v, x

import symbsde

T, X0 = sp.symbols("T x0")


@pytest.fixture(scope="module")
def annuity():
    """Y0 is the parameter times the horizon."""
    return solver(driver=T, terminal=0, parameters={T: 1})


@pytest.fixture(scope="module")
def spring():
    """Y0 is the mean of an Ornstein-Uhlenbeck state, whose point of rest is called x0."""
    return solver(drift=X0 - x, x0=1, parameters={X0: 1})


@pytest.mark.parametrize("call", [{"T": 2}, {"params": {T: 2}}, {"sensitivities": ["T"]}])
def test_moving_one_of_two_equal_namesakes_is_refused(annuity, call):
    with pytest.raises(symbsde.OptionError, match=r"could mean either.*give solve both values"):
        annuity.solve(**call)


def test_a_call_that_gives_both_or_moves_neither_is_answered(annuity):
    assert_true_error(annuity.solve({"T": 1}), 1, 1e-4)
    found = annuity.solve({"T": 3}, T=2, sensitivities=["T"])
    assert_true_error(found, 6, 1e-4)
    assert found.sensitivities["T"] == pytest.approx(2, rel=1e-4)


def test_a_point_of_rest_called_x0_stays_where_it_is(spring):
    with pytest.raises(symbsde.OptionError, match="'x0' equals the start"):
        spring.solve(x0=3)
    assert_true_error(spring.solve({"x0": 1}, x0=3), 1 + 2 / math.e, 1e-4)
    swept = symbsde.sweep(spring, {"x0.x": [3]}, params={"x0": 1})
    assert swept["y0"].item() == pytest.approx(1 + 2 / math.e, rel=1e-4)


def test_the_start_of_another_state_is_in_no_doubt():
    level = sp.Symbol("x0.v")
    plane = solver(
        x=[x, v], drift=[0, 0], diffusion=sp.eye(2), terminal=x + level * v, x0=[0, 2], parameters={level: 2}
    )
    assert_true_error(plane.solve(x0={"x": 1}), 5, 1e-4)
    with pytest.raises(symbsde.OptionError, match="could mean either"):
        plane.solve(x0=[0, 3])


def test_solve_tells_unequal_namesakes_apart_but_a_sweep_cannot():
    bond = solver(driver=T - t, parameters={T: 5})
    assert [bond.solve(T=2).y0, bond.solve({"T": 2}).y0] == pytest.approx([8, 1.5], rel=1e-4)
    with pytest.raises(symbsde.OptionError, match="could mean the parameter or the horizon"):
        symbsde.sweep(bond, {"T": [2]})


def test_the_command_line_refuses_the_shared_name(command, tmp_path):
    file = tmp_path / "tiny.py"
    file.write_text(MODEL_FILE.format(constant=0).replace('"x a"', '"x T"').replace("a: 1", "a: 5"))
    status, _, message = command("solve", file, "--set", "T=2")
    assert status == 2 and "rename the parameter" in message
