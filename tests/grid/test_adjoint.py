"""The pass back over a level gives what a field for each of a table's values does."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import call_greeks, positive, solver, t, v, x, y, z, z1, z2

from symbsde import Event, Table
from symbsde.grid.fused.level import adjoint

vol, rate = sp.symbols("vol rate", cls=sp.Function)
SMILE = [[0.45, 0.28, 0.22, 0.25], [0.35, 0.25, 0.2, 0.22]]
PUT = positive(100 - x)


def stock(kind, **keywords):
    tables = {
        vol: Table(([0.2, 0.8], [60, 90, 105, 150]), SMILE, kind),
        rate: Table([0, 0.3, 0.7], [0.02, 0.05, 0.04], kind),
    }
    usual = {"drift": rate(t) * x, "diffusion": vol(t, x) * x, "driver": -rate(t) * y, "terminal": PUT}
    return solver(**usual | keywords, x0=100, parameters=tables)


MODELS = {
    "a spline": lambda: stock("cubic"),
    "steps, a barrier and a kinked driver": lambda: stock(
        "step", z=z, driver=-rate(t) * y + positive(z) / 5, barriers={x: (70, None)}, rebate=3
    ),
    "an obstacle and dividends": lambda: stock(
        "linear", obstacle=PUT, events=[Event([0.3, 0.6], x={x: positive(x - 3)})]
    ),
    "dates and a wall": lambda: stock(
        "linear", obstacle=PUT, exercise_times=[0.25, 0.5], reflecting={x: (80, None)}, flux=0.3
    ),
    "a barrier that moves": lambda: stock("linear", barriers={x: (None, 120 + 10 * t)}),
    "two states": lambda: solver(
        x=[x, v],
        z=[z1, z2],
        drift=[rate(t) * x, 2 * (0.04 - v)],
        diffusion=[[vol(t) * sp.sqrt(v) * x, 0], [-0.15 * sp.sqrt(v), 0.25 * sp.sqrt(v)]],
        driver=-rate(t) * y + z1**2 / 100,
        terminal=PUT,
        x0=[100, 0.04],
        parameters={vol: Table([0, 0.4, 0.8], [1, 1.2, 0.9]), rate: Table([0, 0.5], [0.01, 0.04], "step")},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_exact_transpose(name, monkeypatch):
    module = MODELS[name]()
    backward = module.solve(steps=60, sensitivities=["vol", "rate"])
    monkeypatch.setattr(adjoint, "WORTH_FIELDS", 100)
    forward = module.solve(steps=60, sensitivities=["vol", "rate"])
    assert backward.node_updates < forward.node_updates / 2
    for table in ("vol", "rate"):
        assert backward.sensitivities[table] == pytest.approx(forward.sensitivities[table], abs=1e-6)


def test_vega_by_250_buckets():
    levels = 0.2 + 0.1 * np.sin(np.arange(250))
    module = solver(
        diffusion=vol(t) * x, terminal=positive(x - 105), x0=100, parameters={vol: Table([0], [0.2])}
    )
    daily = {"vol": Table(np.arange(250) / 250, levels, "step")}
    found, total = module.solve(daily, rtol=1e-6, sensitivities=["vol"]), math.sqrt(np.mean(levels**2))
    exact = call_greeks(100, 105, 0, total, 1)["vega"] * levels / (250 * total)
    assert (np.abs(found.sensitivities["vol"] - exact) <= found.sensitivity_errors["vol"]).all()
    assert found.sensitivity_errors["vol"].max() < 1e-3 * exact.max()
    assert found.node_updates < 5 * module.solve(daily, rtol=1e-6).node_updates
