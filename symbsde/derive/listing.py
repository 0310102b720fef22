"""What `symbsde show` prints: the model and all that is derived from it, as named formulas."""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative
from symbsde.derive.coordinates import Coordinates, working_coordinates
from symbsde.derive.form import entries_of, form_of
from symbsde.derive.jets import second_order_terms, symbolic_jet
from symbsde.derive.kinks import switches
from symbsde.derive.paper import short_term_expansion
from symbsde.derive.paths import path_formulas
from symbsde.derive.reductions import reductions
from symbsde.derive.tensors import Tensor, model_tensors
from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.model.graph import substitute
from symbsde.model.spec import Spec, Vector, parts


@dataclass(frozen=True)
class Line:
    name: str
    latex: str
    index: tuple[int, ...]
    value: sp.Expr


@dataclass(frozen=True)
class Section:
    title: str
    lines: tuple[Line, ...]


def _entries(name: str, latex: str, tensor: Tensor | None) -> Iterator[Line]:
    for index, value in () if tensor is None else (tensor.entries or {(): sp.S.Zero}).items():
        yield Line(name, latex, index, value)


def _vector(name: str, latex: str, entries: Vector) -> Iterator[Line]:
    return (Line(name, latex, (i,), entry) for i, entry in enumerate(entries))


def listing(spec: Spec) -> list[Section]:
    """Entries that are zero are left out, and so are expansions too large to read."""
    tensors, working = model_tensors(spec), working_coordinates(spec)
    prescribed = {
        "obstacle": spec.obstacle,
        "upper obstacle": spec.upper_obstacle,
        "rebate": spec.rebate if spec.barriers and not spec.going_on else None,
        "flux": spec.flux if spec.reflecting else None,
    }
    model = (
        *_entries("b", "b", tensors.drift),
        *_entries("sigma", r"\sigma", tensors.diffusion),
        *_entries("f", "f", tensors.driver),
        *_entries("xi", r"\xi", tensors.terminal),
        *(line for name, value in prescribed.items() if value is not None for line in _of_y(name, (), value)),
    )
    derivatives = (
        *_entries("db/dx", r"\partial_x b", tensors.drift_dx),
        *_entries("d2b/dx2", r"\partial_x^2 b", tensors.drift_dxx),
        *_entries("dsigma/dx", r"\partial_x \sigma", tensors.diffusion_dx),
        *_entries("df/dy", r"\partial_y f", tensors.driver_dy),
        *_entries("df/dz", r"\partial_z f", tensors.driver_dz),
    )
    sections = [
        Section(f"Model {spec.name}", (*model, *_settings(spec))),
        Section("Exact derivatives (the last indices are those differentiated by)", derivatives),
        Section(
            "Working coordinates w, and their coefficients by Ito's formula",
            tuple(_coordinates(spec, working)),
        ),
    ]
    if not spec.is_local:
        return [sections[0], *[_system(spec)] * (spec.d <= MAX_GRID_DIMENSION)]
    if spec.stationary or spec.periodic or not spec.is_semilinear:
        return [sections[0], _equation(spec)]
    for reduction in reductions(spec, working, path_formulas(spec, working)):
        sections.append(Section(f"Exact reduction by {reduction.value}", ()))
    if spec.d <= MAX_GRID_DIMENSION:
        kinks = list(_vector("g", "g", switches([spec.terminal], spec.x)))
        sections += [Section("The terminal value has kinks or jumps where g = 0", tuple(kinks))] * bool(kinks)
        sections += _expansions(spec)
    return sections


def _equation(spec: Spec) -> Section:
    u = symbolic_jet(spec.d, "u", "grad", "hess")
    (whole,), left = form_of(spec, (u,)).F, "0" if spec.stationary else "-du/dt"
    lines = [
        _named(f"dF/d{entry}".replace("_", ","), (), derivative(whole, entry)) for entry in entries_of(u)
    ]
    return Section(
        f"The equation that is solved: {left} = F, and its linearisation", (Line("F", "F", (), whole), *lines)
    )


def _system(spec: Spec) -> Section:
    title = f"The equations that are solved: {0 if spec.stationary else '-du_k/dt'} = F_k"
    title += ". mean_j_k is jump j's mean change of u_k, and after those its mean of each integrand" * bool(
        spec.jumps
    )
    return Section(title, tuple(_vector("F", "F", form_of(spec).F)))


def _of_y(name: str, index: tuple[int, ...], value: sp.Expr) -> list[Line]:
    is_system = isinstance(value, sp.Tuple)
    return [_named(name, (*index, *[k] * is_system), part) for k, part in enumerate(parts(value))]


def _settings(spec: Spec) -> Iterator[Line]:
    yield from _vector("x0", "x_0", spec.x0)
    yield from [] if spec.stationary else [Line("T", "T", (), spec.T)]
    yield from _vector("exercise time", r"\text{exercise time}", spec.exercise_times or ())
    for kind, levels in (
        ("barrier", spec.barriers),
        ("wall", spec.reflecting),
        ("end of circle", spec.periodic),
    ):
        for state, ends in levels.items():
            for side, end in zip(("lower", "upper"), ends, strict=True):
                if end is not None:
                    yield _named(f"{side} {kind}", (spec.x.index(state),), end)
    for k, (y, rebate) in (
        enumerate(zip(spec.unknowns, parts(spec.rebate), strict=True)) if spec.going_on else ()
    ):
        yield _named("goes on through barriers" if rebate == y else "rebate", (k,), rebate)
    for rule in spec.exercise_rules:
        yield _named("on exercise" if rule.side > 0 else "on upper exercise", (rule.component,), rule.value)
    for k, event in enumerate(spec.events):
        yield from (_named("event time", (k, i), time) for i, time in enumerate(event.times))
        yield from [_named("event times, the knots of", (k,), event.schedule)] if event.schedule else ()
        yield from (_named("x after event", (k, spec.x.index(state)), new) for state, new in event.x.items())
        yield from _of_y("y before event", (k,), event.y)
    for k, jump in enumerate(spec.jumps):
        yield _named("rate of jump", (k,), jump.rate)
        yield from (_named("x after jump", (k, spec.x.index(state)), new) for state, new in jump.x.items())
        yield from [_named("density of jump", (k,), jump.density)] if jump.mark else ()
        yield from (_named("integrand of jump", (k, i), g) for i, g in enumerate(jump.integrals.values()))


def _named(name: str, index: tuple[int, ...], value: sp.Expr) -> Line:
    return Line(name, rf"\text{{{name}}}", index, value)


def _coordinates(spec: Spec, working: Coordinates) -> Iterator[Line]:
    for i, (state, axis) in enumerate(zip(spec.x, working.axes, strict=True)):
        yield Line("w", "w", (i,), sp.log(state - axis.low) if axis.log else state)
        for side, end in (("least", axis.low), ("greatest", axis.high)):
            if end is not None and not axis.log:
                yield Line(f"{side} w", rf"\text{{{side} }} w", (i,), end)
    yield from _vector("b_w", "b_w", working.drift)
    for i, row in enumerate(working.diffusion):
        yield from (Line("sigma_w", r"\sigma_w", (i, j), entry) for j, entry in enumerate(row) if entry != 0)


def _expansions(spec: Spec) -> list[Section]:
    step = short_term_expansion(spec)
    found, arguments = step.coefficients, dict(step.arguments)
    paper = (
        *_vector("chi (at later)", r"\bar\chi(\text{later})", tuple(end for _, end in step.path_end)),
        *_vector("chi", r"\bar\chi", step.chi),
        Line("y_bar", r"\bar y", (), found.y),
        *_vector("y1 = y2", r"\bar y^{[1]} = \bar y^{[2]}", found.y1),
        *(
            Line("G2", r"\bar G^{[2]}", (i, j), g)
            for i, row in enumerate(found.g2)
            for j, g in enumerate(row)
        ),
        Line("y2_0", r"\bar y_0^{[2]}", (), found.y2_0),
        Line("Y_hat", r"\hat Y", (), substitute(step.y_hat, arguments)),
        *_vector("Z_hat", r"\hat Z", tuple(arguments[z] for z in step.z_hat)),
    )
    first, second = second_order_terms(
        spec, symbolic_jet(spec.d, "u", "grad", "hess"), symbolic_jet(spec.d, "w1", "dw1", "ddw1")
    )
    return [
        Section(
            "The paper's expansion at `time`, from `earlier` to `later` (u_next, grad and hess are at chi)",
            paper,
        ),
        Section(
            "Second order: u(t - h) = u + h w1 + h^2 w2 / 2, with y = u and z = grad sigma",
            (Line("w1", "w_1", (), first), Line("w2", "w_2", (), second)),
        ),
    ]
