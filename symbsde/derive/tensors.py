"""The model's own functions and their derivatives, as sparse tensors of formulas.

Each record here has the fields of its namesake in interface/functions.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp

from symbsde.derive import events
from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.kinks import break_times
from symbsde.derive.ridges import data_ridges
from symbsde.derive.straightening import at_the_start, frames_of, has_moving_barriers
from symbsde.interface.form import MOST_STATES
from symbsde.model.graph import symbols_of
from symbsde.model.spec import Spec, Vector, parts
from symbsde.model.tables import Knots

MAX_TENSOR_ENTRIES = 1000  # of a derivative that no solver needs in full; a larger one is left out

Entries = dict[tuple[int, ...], sp.Expr]


@dataclass(frozen=True)
class Tensor:
    summary: str
    shape: tuple[int, ...]
    entries: Entries  # those that are not zero

    @classmethod
    def of(cls, summary: str, shape: tuple[int, ...], entries: Mapping[Any, sp.Expr]) -> "Tensor":
        return cls(summary, shape, {index: value for index, value in entries.items() if value != 0})

    @classmethod
    def of_y(cls, summary: str, value: sp.Expr) -> "Tensor":
        """A value of Y's kind: in a system, by component."""
        return (
            _vector(summary, parts(value))
            if isinstance(value, sp.Tuple)
            else cls.of(summary, (), {(): value})
        )

    def _uses(self, variables: Vector) -> list[tuple[tuple[int, ...], int]]:
        position = {variable: k for k, variable in enumerate(variables)}
        return [
            (index, k)
            for index, value in self.entries.items()
            for k in sorted(position[s] for s in symbols_of(value) if s in position)
        ]

    def by(self, variables: Vector, summary: str) -> "Tensor":
        """The derivatives, on a new last index."""
        entries = {(*i, k): derivative(self.entries[i], variables[k]) for i, k in self._uses(variables)}
        return Tensor.of(summary, (*self.shape, len(variables)), entries)

    def by_if_small(self, variables: Vector, summary: str) -> "Tensor | None":
        return self.by(variables, summary) if len(self._uses(variables)) <= MAX_TENSOR_ENTRIES else None


class ModelTensors(NamedTuple):
    drift: Tensor
    diffusion: Tensor
    driver: Tensor
    terminal: Tensor
    driver_dy: Tensor
    driver_dz: Tensor
    terminal_dx: Tensor
    reversion: Tensor
    drift_dx: Tensor | None
    drift_dxx: Tensor | None
    diffusion_dx: Tensor | None
    driver_dx: Tensor | None = None
    table_arguments: Tensor | None = None
    states_after: Tensor | None = None
    value_before: Tensor | None = None
    flux: Tensor | None = None
    barrier_levels: Tensor | None = None
    barrier_frames: Tensor | None = None
    on_exercise: Tensor | None = None
    ridges: Tensor | None = None
    ridges_dx: Tensor | None = None


def model_tensors(spec: Spec) -> ModelTensors:
    drift = Tensor.of("The drift b, by state", (spec.d,), {(i,): b for i, b in enumerate(spec.drift)})
    sigma = {(i, j): entry for i, row in enumerate(spec.diffusion) for j, entry in enumerate(row)}
    diffusion = Tensor.of("The diffusion sigma, by state and noise", (spec.d, spec.m), sigma)
    driver, terminal = (
        Tensor.of_y("The driver f", spec.driver),
        Tensor.of_y("The terminal value", spec.terminal),
    )
    drift_dx = drift.by_if_small(spec.x, "The derivative of b_i by x_k, at [i, k]")
    reversion = {(i,): derivative(b, x) for i, (b, x) in enumerate(zip(spec.drift, spec.x, strict=True))}
    return ModelTensors(
        drift,
        diffusion,
        driver,
        terminal,
        driver_dy=driver.by(spec.unknowns, "The derivative of f_k by y_l, at [k, l]")
        if spec.is_system
        else Tensor.of_y("The derivative of the driver by y", derivative(spec.driver, spec.y)),
        driver_dz=driver.by(spec.z, "The derivative of the driver by each z"),
        terminal_dx=terminal.by(spec.x, "The derivative of the terminal value by each state"),
        reversion=Tensor.of("The derivative of each state's drift by that state", (spec.d,), reversion),
        drift_dx=drift_dx,
        drift_dxx=drift_dx
        and drift_dx.by_if_small(spec.x, "The second derivative of b_i by x_k and x_l, at [i, k, l]"),
        diffusion_dx=diffusion.by_if_small(spec.x, "The derivative of sigma_ij by x_k, at [i, j, k]"),
    )


def wall_fluxes(spec: Spec) -> Entries:
    """Return the flux by (component, axis), for the axes that have a wall."""
    return {
        (k, spec.x.index(state)): flux * spec.flux_scales.get(state, 1)
        for k, flux in enumerate(parts(spec.flux))
        for state in spec.reflecting
    }


def fluxes(spec: Spec) -> Vector:
    """Return a single Y's flux along every axis."""
    return tuple(wall_fluxes(spec).get((0, i), sp.S.Zero) for i in range(spec.d))


def _vector(summary: str, entries: Sequence[sp.Expr]) -> Tensor:
    return Tensor.of(summary, (len(entries),), {(i,): entry for i, entry in enumerate(entries)})


def solver_tensors(spec: Spec, is_linear_quadratic: bool, arguments: Sequence[sp.Expr]) -> ModelTensors:
    """The model's own, and those that its features and reductions need. `arguments` are its tables'."""
    own, found = model_tensors(spec), {}
    if is_linear_quadratic:
        found["driver_dx"] = own.driver.by(spec.x, "The derivative of the driver by each state")
    if arguments:
        found["table_arguments"] = _vector("What a table is applied to, in each of its uses", arguments)
    if spec.events:
        found["states_after"] = _vector("The states after the events of a date", events.states_after(spec))
        found["value_before"] = Tensor.of_y(
            "The solution before a date's events, from y after them", events.value_before(spec)
        )
    if spec.reflecting and spec.is_system:
        shape = (len(spec.flux), spec.d)
        found["flux"] = Tensor.of("The flux through a wall, by component and axis", shape, wall_fluxes(spec))
    elif spec.reflecting:
        found["flux"] = _vector("The flux through a wall, by axis", fluxes(spec))
    if rules := spec.exercise_rules:
        found["on_exercise"] = _vector(
            "The value that each rule of exercise sets", [rule.value for rule in rules]
        )
    if spec.is_system and spec.d > MOST_STATES:
        found["ridges"] = _vector("The sums through which the data depend on x", data_ridges(spec))
        found["ridges_dx"] = found["ridges"].by(spec.x, "The derivative of each such sum by each state")
    if has_moving_barriers(spec):
        levels = {
            (side, spec.x.index(state)): level
            for state, ends in spec.barriers.items()
            for side, level in enumerate(ends)
            if level is not None
        }
        found["barrier_levels"] = Tensor.of(
            "The lower and upper barriers, by side and axis", (2, spec.d), levels
        )
        frames = frames_of(spec)
        affine = [(frames[s].declared(0), frames[s].scale) if s in frames else (0, 1) for s in spec.x]
        found["barrier_frames"] = Tensor.of(
            "[0, i] + [1, i] x'_i is x_i, for the x' in which the barriers stand still",
            (2, spec.d),
            {(k, i): sp.sympify(part) for i, pair in enumerate(affine) for k, part in enumerate(pair)},
        )
    return own._replace(**found)


class PrescribedTensors(NamedTuple):
    value: Tensor
    gradient: Tensor
    by_parameter: Tensor
    hessian: Tensor | None


def prescribed_tensors(
    spec: Spec, value: sp.Expr | None, summary: str, by_y: bool = False
) -> PrescribedTensors | None:
    """With `by_y`, the gradient and the Hessian are by the states and then by the components."""
    if value is None:
        return None
    tensor = Tensor.of_y(summary, value)
    variables = (*spec.x, *spec.unknowns * by_y)
    gradient = tensor.by(variables, f"{summary}'s derivative by each state" + ", then by each y" * by_y)
    by_parameter = tensor.by(tuple(spec.parameters), f"{summary}'s derivative by each parameter")
    hessian = gradient.by_if_small(variables, f"{summary}'s second derivatives")
    return PrescribedTensors(tensor, gradient, by_parameter, hessian)


class SetupFormulas(NamedTuple):
    T: sp.Expr
    x0: list[sp.Expr]
    low: dict[int, sp.Expr]
    high: dict[int, sp.Expr]
    barrier_low: dict[int, sp.Expr]
    barrier_high: dict[int, sp.Expr]
    wall_low: dict[int, sp.Expr]
    wall_high: dict[int, sp.Expr]
    circle_low: dict[int, sp.Expr]
    circle_high: dict[int, sp.Expr]
    exercise_times: list[sp.Expr]
    event_times: list[Any]
    break_times: list[sp.Expr]
    breakpoints: dict[tuple[int, int], sp.Expr]


class SlopeFormulas(NamedTuple):
    x0: Entries
    low: Entries
    barrier_low: Entries
    barrier_high: Entries
    wall_low: Entries
    wall_high: Entries


def setup_formulas(
    spec: Spec, working: Coordinates, breakpoints: tuple[tuple[int, sp.Expr], ...]
) -> SetupFormulas:
    def by_axis(ends: list[sp.Expr | None]) -> dict[int, sp.Expr]:
        return {i: at_the_start(spec, end) for i, end in enumerate(ends) if end is not None}

    barriers, walls = (
        [ends.get(state, (None, None)) for state in spec.x] for ends in (spec.barriers, spec.reflecting)
    )
    return SetupFormulas(
        spec.T,
        list(spec.x0),
        low=by_axis([axis.low for axis in working.axes]),
        high=by_axis([axis.high for axis in working.axes]),
        barrier_low=by_axis([low for low, _ in barriers]),
        barrier_high=by_axis([high for _, high in barriers]),
        wall_low=by_axis([low for low, _ in walls]),
        wall_high=by_axis([high for _, high in walls]),
        circle_low={spec.x.index(state): low for state, (low, _) in spec.periodic.items()},
        circle_high={spec.x.index(state): high for state, (_, high) in spec.periodic.items()},
        exercise_times=list(spec.exercise_times or ()),
        event_times=[Knots(event.schedule) if event.schedule else list(event.times) for event in spec.events],
        break_times=list(break_times(spec)),
        breakpoints={(axis, k): place for k, (axis, place) in enumerate(breakpoints)},
    )


def slope_formulas(spec: Spec, setup: SetupFormulas) -> SlopeFormulas:
    def slopes(values: dict[int, sp.Expr]) -> Entries:
        vector = Tensor.of("", (spec.d,), {(i,): value for i, value in values.items()})
        return vector.by(tuple(spec.parameters), "").entries

    ends = (getattr(setup, name) for name in SlopeFormulas._fields[1:])
    return SlopeFormulas(*map(slopes, (dict(enumerate(setup.x0)), *ends)))
