"""The compiler and the solver each write the coordinate map and Ito's formula once. They must agree."""

import numpy as np
import pytest
import sympy as sp
from helpers import model, t, v, x

import symbsde
from symbsde.derive import symbols
from symbsde.derive.coordinate_map import fitted_map
from symbsde.derive.coordinates import working_coordinates
from symbsde.grid.fused.coordinate_map import CoordinateMap
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.problem import Problem

MODELS = {
    "sheared and moving": {"drift": [x / 10, 2], "diffusion": [[x / 4, 0], [1, 3]]},
    "stretched": {"drift": [x * t, 1 - v], "diffusion": [[x * sp.sqrt(v), 0], [sp.sqrt(v) / 2, v]]},
}


@pytest.mark.parametrize("name", MODELS)
def test_the_formulas_and_the_numbers_agree(name):
    declared = model(x=[x, v], x0=[1, 1], **MODELS[name])
    formulas = fitted_map(declared._spec, working_coordinates(declared._spec), has_breakpoints=False)
    form = formulas.form
    assert (form.sheared, form.stretched) == ((True, ()) if "sheared" in name else (False, (0, 1)))
    shear = np.array([[1, 0], [0.7 * form.sheared, 1]])
    numbers = {
        symbols.VELOCITY: np.array([0.3, -0.2]) * bool(form.moving),
        symbols.SHEAR: shear,
        symbols.UNSHEAR: np.linalg.inv(shear),
        symbols.ORIGIN: np.array([0.1, 0.0]),
        symbols.WIDTH: np.array([0.5, 2.0]) * bool(form.stretched),
    }
    dynamics = Dynamics(Problem(symbsde.compile(declared)._solver.model, None), form.logarithmic)
    limits = list(zip(dynamics.coordinates.low, dynamics.coordinates.high, strict=True))
    map, s = CoordinateMap(form, dynamics.coordinates, *numbers.values(), limits), np.array([[0.4], [0.9]])
    values = {symbols.S[0]: 0.4, symbols.S[1]: 0.9, symbols.TIME: 0.25}
    values |= {family[i]: array[i] for family, array in numbers.items() for i in np.ndindex(array.shape)}

    def evaluated(entries):
        return np.array(sp.Matrix(entries).xreplace(values), float).ravel()

    states = [formulas.evaluate(state, symbols.TIME) for state in declared._spec.x]
    drift, diffusion, _ = formulas.coefficients(symbols.TIME, cancelled=False)
    found = [np.array(map.states(0.25, s)), *map.coefficients(dynamics, 0.25, s)]
    for ours, theirs in zip(found, (states, drift, diffusion), strict=True):
        assert ours.ravel() == pytest.approx(evaluated(theirs))
    assert map.locate(np.array([0.25]), found[0]) == pytest.approx(s)
