"""The model's own functions and their derivatives, as sparse tables of formulas."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative, symbols_of
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.formulas import Formulas, share
from symbsde.derive.kinks import break_times
from symbsde.derive.roughness import roughness
from symbsde.model.spec import Spec, Vector

# No solver needs the derivative tensors of b and sigma in full, so large ones are left out.
MAX_TENSOR_ENTRIES = 1000

Entries = dict[tuple, sp.Expr]


@dataclass(frozen=True)
class Function:
    name: str
    summary: str
    takes_solution: bool  # whether y and z are arguments
    formulas: Formulas


def model_functions(spec: Spec) -> Iterator[Function]:
    for name, summary, entries in model_entries(spec):
        if entries is not None:
            yield Function(name, summary, name.startswith("driver"), share(_without_zeros(entries)))


def model_entries(spec: Spec) -> list[tuple[str, str, Entries | None]]:
    """Each function's name, summary and entries; None for a tensor that is too large."""
    drift = {(i,): b for i, b in enumerate(spec.drift)}
    diffusion = {(i, j): entry for i, row in enumerate(spec.diffusion) for j, entry in enumerate(row)}
    driver, terminal = {(): spec.driver}, {(): spec.terminal}
    drift_dx = _gradient(drift, spec.x)
    listing: list[tuple[str, str, Entries | None]] = [
        ("drift", "[i]: b_i", drift),
        ("diffusion", "[i, j]: sigma_ij", diffusion),
        ("driver", "f", driver),
        ("terminal", "xi", terminal),
        ("drift_dx", "[i, k]: d b_i / d x_k", drift_dx),
        ("drift_dxx", "[i, k, l]: d2 b_i / d x_k d x_l", drift_dx and _gradient(drift_dx, spec.x)),
        ("diffusion_dx", "[i, j, k]: d sigma_ij / d x_k", _gradient(diffusion, spec.x)),
        ("driver_dy", "d f / d y", {(): derivative(spec.driver, spec.y)}),
        ("driver_dz", "[j]: d f / d z_j", _gradient(driver, spec.z)),
        ("terminal_dx", "[k]: d xi / d x_k", _gradient(terminal, spec.x)),
        ("reversion", "[i]: d b_i / d x_i", {key: derivative(b, spec.x[key[0]]) for key, b in drift.items()}),
    ]
    rebate = spec.rebate if spec.barriers else None
    for name, bound in (
        ("obstacle", spec.obstacle),
        ("upper_obstacle", spec.upper_obstacle),
        ("rebate", rebate),
    ):
        if bound is not None:
            slopes = _gradient({(): bound}, (*spec.x, *spec.parameters))
            listing += [
                (name, f"The {name.replace('_', ' ')}", {(): bound}),
                (f"{name}_slopes", "Its derivatives by the states, then by the parameters", slopes),
                (f"{name}_dxx", "Its Hessian", _gradient(_gradient({(): bound}, spec.x) or {}, spec.x)),
            ]
    return listing


def setup_formulas(spec: Spec, working: Coordinates) -> tuple[Formulas, Formulas]:
    """What a solve needs from the parameters alone, and its derivatives by parameter."""
    entries: Entries = {("T", 0): spec.T} | {("x0", i): start for i, start in enumerate(spec.x0)}
    for i, (state, axis) in enumerate(zip(spec.x, working.axes, strict=True)):
        ends = (axis.low, axis.high, *spec.barriers.get(state, (None, None)))
        names = ("low", "high", "barrier_low", "barrier_high")
        entries |= {(name, i): end for name, end in zip(names, ends, strict=True) if end is not None}
    slopes = {
        (*key, k): derivative(value, p)
        for key, value in entries.items()
        for k, p in enumerate(spec.parameters)
    }
    entries |= {("exercise", k): time for k, time in enumerate(spec.exercise_times or ())}
    entries |= {("break", k): time for k, time in enumerate(break_times(spec))}
    entries |= {("landmark", i, k): x for k, (i, x) in enumerate(roughness(spec, working).landmarks)}
    return share(entries), share(_without_zeros(slopes))


def _without_zeros(entries: Mapping[tuple, sp.Expr]) -> Entries:
    return {key: value for key, value in entries.items() if value != 0}


def _gradient(entries: Entries, variables: Vector) -> Entries | None:
    position = {variable: k for k, variable in enumerate(variables)}
    wanted = [
        (key, k)
        for key, value in entries.items()
        for k in sorted(position[s] for s in symbols_of(value) if s in position)
    ]
    if len(wanted) > MAX_TENSOR_ENTRIES:
        return None
    return _without_zeros({(*key, k): derivative(entries[key], variables[k]) for key, k in wanted})
