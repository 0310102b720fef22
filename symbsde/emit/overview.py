"""A module's docstring: the model as it was declared, its equation, and how that is solved."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from symbsde.derive.derivation import Derivation, Kernels
from symbsde.emit.equations import Rows
from symbsde.emit.pde import pde_rows, solution_name
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.model.spec import Spec

_MOST_ROWS = 4  # of the drift and of the diffusion
_VALUES = ("driver", "terminal", "obstacle", "upper_obstacle", "on_exercise", "on_upper_exercise")

Declaration = Mapping[str, Any]


class Section(NamedTuple):
    title: str
    blocks: list[str | Rows]  # paragraphs and tables. An empty one is left out


def overview(spec: Spec, model: Declaration, derivation: Derivation) -> list[Section]:
    backward = [
        ("dX =", "drift dt + diffusion dW"),
        ("Y_t =", "terminal(X_T) + int_t^T driver ds - int_t^T Z dW"),
    ]
    solved = derivation.straightened or derivation
    schemes = _grid_schemes(solved.kernels) if solved.kernels and solved.default_runs_sweeps else []
    return [
        Section("The model", [backward, [*_dynamics(model), *_contract(model)], " ".join(_notation(model))]),
        Section("The equation", [_lead_in(spec), pde_rows(spec), " ".join(_conditions(spec))]),
        Section("The scheme", [" ".join(_scheme(derivation)), schemes]),
    ]


def _listed(label: str, texts: list[str]) -> Rows:
    return [("" if k else label, text) for k, text in enumerate(texts)]


def _by_name(label: str, names: list[str], entries: Sequence[str | None]) -> Rows:
    texts = [entry or "None" for entry in entries]
    named = [f"{name}: {text}" for name, text in zip(names, texts, strict=False)]
    return _listed(label, named if len(names) > 1 else texts)


def _of_y(model: Declaration, label: str, value: Any) -> Rows:
    return [(label, value)] if isinstance(model["y"], str) else _by_name(label, model["y"], value)


def _intervals(label: str, ends: Mapping[str, list[str | None]]) -> Rows:
    texts = [
        " < ".join(filter(None, (low, state, high))) for state, (low, high) in ends.items() if low or high
    ]
    return _listed(label, texts)


def _moves(change: Declaration) -> str:
    return ", ".join(f"{state} becomes {new}" for state, new in change["x"].items())


def _dynamics(model: Declaration) -> Iterator[tuple[str, str]]:
    states, is_wide = model["x"], len(model["x"]) > _MOST_ROWS
    yield "states", ", ".join(states)
    yield from _intervals("domain", model.get("domain", {}))
    yield from (
        [("drift", ", ".join(model["drift"]))] if is_wide else _by_name("drift", states, model["drift"])
    )
    noises = [
        " + ".join(f"({entry}) dW{j + 1}" for j, entry in row.items()) or "0"
        for row in model["diffusion"][:_MOST_ROWS]
    ]
    yield from _by_name("diffusion", states, noises)
    if is_wide:
        yield "", "..."
    for jump in model.get("jumps", ()):
        yield "jump", f"{_moves(jump)} at the rate {jump['rate']}"
        if jump["mark"]:
            yield "", f"{jump['mark']} has the density {jump['density']}"
        for name, integrand in jump["integrals"].items():
            yield "", f"{name} = rate * E[{integrand}], for the change {', '.join(jump['change'])}"


def _contract(model: Declaration) -> Iterator[tuple[str, str]]:
    for key in filter(model.__contains__, _VALUES):
        yield from _of_y(model, key, model[key])
    if model.get("exercise_times"):
        yield "exercise_times", ", ".join(model["exercise_times"])
    for ends, value in (("barriers", "rebate"), ("reflecting", "flux")):
        if ends in model:
            yield from _intervals(ends, model[ends]) + _of_y(model, value, model[value])
    for state, (low, high) in model.get("periodic", {}).items():
        yield "periodic", f"{state} on the circle [{low}, {high}), where the formulas are read"
    for event in model.get("events", ()):
        times = f"the knots of {event['schedule']}" if event["schedule"] else ", ".join(event["times"])
        yield "event", f"at {times}: {_moves(event)}" if event["x"] else f"at {times}"
        if event["y"] != model["y"]:
            yield from _of_y(model, "  Y before it", event["y"])
    yield "x0", ", ".join(model["x0"])
    yield "T", "infinite" if "stationary" in model else model["T"]
    if defaults := model["parameters"].items():
        yield "parameters", ", ".join(f"{p}={'a table' if isinstance(v, dict) else v}" for p, v in defaults)


def _notation(model: Declaration) -> Iterator[str]:
    if "where(" in repr(model):
        yield "where(g, a, b) is a if g > 0, and else b."
    if "shared" in model:
        yield '_1, _2, ... are the parts under "shared" in DECLARATION.'
    if model["labels"]:
        yield 'Some symbols are renamed here; "labels" in DECLARATION has their declared names.'


def _lead_in(spec: Spec) -> str:
    arguments = "X_t" if spec.stationary else "t, X_t"
    if spec.is_system:
        function = f"Each component of Y_t is a function of ({arguments}), which has the same name here."
    else:
        function = f"Y_t = {solution_name(spec)}({arguments})."
    start = "The solution is stationary:" if spec.stationary else "Backwards in time from the terminal value,"
    return f"{function} Subscripts are derivatives. {start}"


def _conditions(spec: Spec) -> Iterator[str]:
    u = "each component" if spec.is_system else solution_name(spec)
    sides = {"at or above the obstacle": spec.obstacle, "at or below the upper obstacle": spec.upper_obstacle}
    held = ", and ".join(side for side, obstacle in sides.items() if obstacle is not None)
    if spec.standing_obstacles:
        yield f"At all times, {u} is held {held}. The equation holds wherever it does not touch."
    elif held:
        yield f"At each of the exercise times, {u} is held {held}."
    if spec.exercise_rules:
        yield "Where a component rests on an obstacle, `on_exercise` or `on_upper_exercise` sets the others."
    if spec.going_on:
        yield "X goes on through the barriers, and so does each component whose rebate is None."
        yield "The others equal their rebates there."
    elif spec.barriers:
        yield f"X is stopped at a barrier, where {u} equals the rebate."
    if spec.reflecting:
        yield f"X is reflected at a wall, where the inward derivative of {u} plus the flux is 0."
    if spec.events:
        yield "Y passes an event unchanged, unless its value before is given in terms of its value after."


def _scheme(derivation: Derivation) -> Iterator[str]:
    solved, structure, spec = derivation.straightened or derivation, derivation.structure, derivation.spec
    if solved.default_runs_sweeps or solved.default_runs_form:
        yield "By default, finite differences, on grids that are refined until the error meets the tolerance."
    elif solved.paths:
        yield "No grid would fit so many states. By default a solve tries sparse grids, a projection on"
        yield "polynomials and regression on simulated paths, as far as they suit the model."
    elif not spec.is_local:
        yield "Least-squares regression on simulated paths."
    else:
        yield "No grid is generated. A solve names the method that it ran, or says why none suits."
    if derivation.straightened:
        yield "The grid moves with the barriers: see `_define_straightened`."
    if solved.default_runs_form:
        yield "The solver forms the differences and takes the steps. `form_terms` gives it the"
        yield "right-hand side above, and the derivatives for Newton's method."
        if structure.coupled or not structure.linear_in_hessian:
            yield "The scheme is monotone, so that of all weak solutions it finds the viscosity solution."
    if spec.d >= MAX_GRID_DIMENSION - 1 and not solved.default_runs_form:
        yield from (f"There is an exact reduction by {one.value}." for one in structure.reductions)
    if solved.default_runs_sweeps:
        if spec.d == MAX_GRID_DIMENSION:
            yield "Sparse grids, a projection on polynomials and simulated paths may be tried too."
        yield "Of two schemes on the grid, the one that is expected to cost less runs first:"


def _grid_schemes(kernels: Kernels) -> Rows:
    rows = [("explicit", "even nodes, differences of order 4, and midpoint or Chebyshev steps: `grid_sweep`")]
    if kernels.sixth_order:
        rows.append(("", "at a tight tolerance, order 6 in space and 3 in time: `sixth_order_sweep`"))
    order = kernels.implicit.order
    steps = "BDF2 steps, each a complementarity problem" if order == 2 else "modified Craig-Sneyd steps"
    sweeps = "`implicit_sweep`, `jacobian_sweep`" + (
        ", `projection_sweep`" if kernels.implicit.projection else ""
    )
    return [*rows, ("implicit", f"graded nodes, differences of order {order}, and {steps}: {sweeps}")]
