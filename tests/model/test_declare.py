import dataclasses
import pickle

import numpy as np
import pytest
import sympy as sp
from helpers import K, model, solver, t, v, x, y, z, z1, z2

import symbsde


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"terminal": x - K}, "'K' is not declared"),
        ({"terminal": sp.Symbol("x", positive=True)}, "other assumptions"),
        ({"terminal": x + y}, "terminal may not depend on 'y'"),
        ({"z": z, "diffusion": z}, "diffusion may not depend on 'z'"),
        ({"drift": [1, 2]}, "drift has length 2"),
        ({"x": [x, v], "drift": [0, 0], "x0": [0, 0], "diffusion": [1, 1]}, "ambiguous"),
        ({"z": [z1, z2]}, "diffusion has shape 1 x 1"),
        ({"terminal": sp.LambertW(x)}, "LambertW"),
        ({"terminal": sp.floor(x)}, "floor"),
        ({"terminal": sp.Mod(x, 3)}, "Mod"),
        ({"terminal": sp.Function("g")(x)}, "g is not supported"),
        ({"terminal": sp.Piecewise((x, x > 0))}, r"\(value, True\)"),
        ({"terminal": sp.I * x}, "not a finite real"),
        ({"terminal": sp.zoo}, "not a finite real"),
        ({"terminal": "E * x"}, "never parsed"),
        ({"terminal": 1 / (1 + sp.exp(-(x - 100) / 0.1))}, "outside double precision"),
        ({"T": -1}, "T is -1"),
        ({"x0": -1, "domain": {x: (0, None)}}, "outside its domain"),
        ({"parameters": {K: float("nan")}}, "finite"),
        ({"parameters": {x: 1}}, "declared twice"),
        ({"name": "my model"}, "cannot name a module"),
        ({"exercise_times": [0.5]}, "obstacle"),
        ({"obstacle": x, "exercise_times": [2]}, "outside"),
        ({"barriers": {x: (2, 1)}}, "must be below"),
        ({"barriers": {t: (0, 1)}}, "not one of the symbols in x"),
        ({"rebate": 1}, "there is none"),
        ({"x": sp.symbols("x:201")}, "most that symbsde takes is 200"),
    ],
)
def test_a_bad_declaration_is_refused_by_name(keywords, words):
    with pytest.raises(symbsde.ModelError, match=words):
        model(**keywords)


def test_a_model_is_immutable_and_keeps_no_link_to_its_arguments():
    drift = [x]
    declared = model(drift=drift)
    drift[0] = 5
    assert symbsde.compile(declared).drift(0, 2.0) == [2.0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        declared.T = 2


def test_a_model_survives_pickling_and_typesets():
    declared = pickle.loads(pickle.dumps(model(terminal=sp.Max(x - K, 0), parameters={K: 2})))
    assert symbsde.compile(declared).terminal(5.0) == 3.0
    assert r"\max" in declared._repr_latex_()


def test_t_in_the_terminal_value_means_the_horizon():
    assert solver(terminal=t + x).solve(T=3).y0 == pytest.approx(3)


def test_the_start_and_horizon_may_use_parameters():
    found = solver(terminal=x**2, x0=K, T=2 * K, parameters={K: 1}).solve({K: 3})
    assert found.y0 == pytest.approx(9 + 6, rel=1e-4)


def test_there_may_be_more_noises_than_states():
    found = solver(z=[z1, z2], diffusion=np.array([[3.0, 4.0]]), driver=z1 - z2, terminal=x).solve()
    assert found.y0 == pytest.approx(-1, rel=1e-4)
    assert found.z0 == pytest.approx([3, 4], rel=1e-4)


def test_the_public_names_are_few_and_all_exist():
    assert len(symbsde.__all__) == 12
    assert all(getattr(symbsde, name) for name in symbsde.__all__)
    assert issubclass(symbsde.ModelError, ValueError) and issubclass(symbsde.OptionError, ValueError)
