"""Everything that is derived from one model."""

from dataclasses import dataclass
from typing import Any

import sympy as sp

from symbsde.derive import steps
from symbsde.derive.calculus import depends, derivative
from symbsde.derive.chart import Chart, grid_chart, paper_chart
from symbsde.derive.coordinates import Coordinates, working_coordinates
from symbsde.derive.datum import Datum, barrier_value, data
from symbsde.derive.expansion import paper_expansion
from symbsde.derive.formulas import Formulas, share
from symbsde.derive.functions import Function, model_functions, setup_formulas
from symbsde.derive.hoisting import Sweep, hoist
from symbsde.derive.kinks import jumps, switches
from symbsde.derive.roughness import roughness
from symbsde.derive.sensitivities import refusals
from symbsde.model.spec import Spec

MAX_GRID_DIMENSION = 4
MAX_EXPANSION_DIMENSION = 10


@dataclass(frozen=True)
class Derivation:
    spec: Spec
    working: Coordinates
    functions: tuple[Function, ...]
    setup: Formulas
    setup_slopes: Formulas
    expansion: Formulas | None
    data: tuple[Datum, ...]
    sweeps: dict[str, Sweep]
    facts: dict[str, Any]  # what the runtime must know of the model's structure, as plain data


def derive(spec: Spec) -> Derivation:
    working = working_coordinates(spec)
    charts = _charts(spec, working)
    refused = refusals(spec, working) if charts else {}
    sweeps = {
        name: hoist((steps.grid_update if name == "grid" else steps.paper_update)(chart), spec.d)
        for name, chart in charts.items()
    }
    differentiable = tuple(p for p in spec.parameters if p not in refused)
    if charts and differentiable:
        sweeps["tangent"] = hoist(steps.tangent_update(charts["grid"], differentiable), spec.d)
    imposed = tuple(data(spec)) if charts else ()
    facts = _structure(spec, working) | {
        "charts": {name: _chart_facts(chart) for name, chart in charts.items()},
        "switches": {datum.name: list(map(list, datum.switch_axes)) for datum in imposed},
        "line_values": max((len(sweep.line.results) for sweep in sweeps.values()), default=0),
        "no_sensitivity": {p.name: reason for p, reason in refused.items()},
    }
    expansion = share(*paper_expansion(spec)) if spec.d <= MAX_EXPANSION_DIMENSION else None
    setup, setup_slopes = setup_formulas(spec, working)
    functions = tuple(model_functions(spec))
    return Derivation(spec, working, functions, setup, setup_slopes, expansion, imposed, sweeps, facts)


def _charts(spec: Spec, working: Coordinates) -> dict[str, Chart]:
    if spec.d > MAX_GRID_DIMENSION:
        return {}
    charts = {"grid": grid_chart(spec, working)}
    if not (spec.obstacles or spec.barriers):
        charts["paper"] = paper_chart(spec, working)
        if any(axis.log for axis in working.axes):
            charts["paper_declared"] = paper_chart(spec, working_coordinates(spec, logarithms=False))
    return charts


def _entries(working: Coordinates) -> list[sp.Expr]:
    return [*working.drift, *(entry for row in working.diffusion for entry in row)]


def _is_constant(spec: Spec, working: Coordinates) -> bool:
    return not depends(_entries(working), (spec.t, *spec.x))


def _structure(spec: Spec, working: Coordinates) -> dict[str, Any]:
    rough = roughness(spec, working)
    return {
        "log": [i for i, axis in enumerate(working.axes) if axis.log],
        "constant": _is_constant(spec, working),
        "constant_noise": not depends(_entries(working)[spec.d :], spec.x),
        "autonomous": not depends([*spec.coefficients(), spec.driver], [spec.t]),
        "smooth_terminal": not switches([spec.terminal], spec.x),
        "linear": not depends([derivative(spec.driver, s) for s in (spec.y, *spec.z)], (spec.y, *spec.z)),
        "smooth_equation": not rough.kinks,
        "kinks_in_x": any(not depends([g], (spec.y, *spec.z)) for g in rough.kinks),
        "discontinuous": bool(rough.breaks),
        "all_landmarks": rough.all_landmarks,
        "terminal_jumps": bool(jumps([spec.terminal, *spec.obstacles])),
        "steady_rebate": not depends([barrier_value(spec)], (spec.t, *spec.x)),
        "driver_uses_x": depends([spec.driver], spec.x),
        "driver_uses_z": depends([spec.driver], spec.z),
        "superlinear": steps.is_superlinear(spec),
    }


def _chart_facts(chart: Chart) -> dict[str, Any]:
    return {
        "log": [i for i, axis in enumerate(chart.working.axes) if axis.log],
        "moves": [i for i, moves in enumerate(chart.moves) if moves],
        "stretched": [i for i, stretched in enumerate(chart.stretched) if stretched],
        "sheared": chart.sheared,
        "constant": _is_constant(chart.spec, chart.working),
    }
