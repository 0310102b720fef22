"""What `symbsde show` prints: the model and all that is derived from it, as named formulas."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

from symbsde.derive import expansion
from symbsde.derive.calculus import substitute
from symbsde.derive.coordinates import working_coordinates
from symbsde.derive.derivation import MAX_GRID_DIMENSION
from symbsde.derive.functions import model_entries
from symbsde.derive.kinks import switches
from symbsde.model.spec import Spec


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


_MODEL = {
    "drift": ("b", "b"),
    "diffusion": ("sigma", r"\sigma"),
    "driver": ("f", "f"),
    "terminal": ("xi", r"\xi"),
    "obstacle": ("obstacle", r"\text{obstacle}"),
    "upper_obstacle": ("upper obstacle", r"\text{upper obstacle}"),
    "rebate": ("rebate", r"\text{rebate}"),
}
_DERIVATIVES = {
    "drift_dx": ("db/dx", r"\partial_x b"),
    "drift_dxx": ("d2b/dx2", r"\partial_x^2 b"),
    "diffusion_dx": ("dsigma/dx", r"\partial_x \sigma"),
    "driver_dy": ("df/dy", r"\partial_y f"),
    "driver_dz": ("df/dz", r"\partial_z f"),
}
_COEFFICIENTS = {
    "chi": ("chi", r"\bar\chi"),
    "y": ("y_bar", r"\bar y"),
    "y1": ("y1 = y2", r"\bar y^{[1]} = \bar y^{[2]}"),
    "g2": ("G2", r"\bar G^{[2]}"),
    "y2_0": ("y2_0", r"\bar y_0^{[2]}"),
    "y_hat": ("Y_hat", r"\hat Y"),
    "z_hat": ("Z_hat", r"\hat Z"),
}


def listing(spec: Spec) -> list[Section]:
    """Entries that are zero are left out, and so are expansions too large to read."""
    entries = {name: found for name, _, found in model_entries(spec) if found is not None}

    def lines(names: Mapping[str, tuple[str, str]]) -> Iterator[Line]:
        for key in (key for key in names if key in entries):
            for index, value in (
                {i: v for i, v in entries[key].items() if v != 0} or {(): sp.S.Zero}
            ).items():
                yield Line(*names[key], index, value)

    sections = [
        Section(f"Model {spec.name}", (*lines(_MODEL), *_settings(spec))),
        Section(
            "Exact derivatives (the last indices are those differentiated by)", tuple(lines(_DERIVATIVES))
        ),
        Section("Working coordinates w, and their coefficients by Ito's formula", tuple(_coordinates(spec))),
    ]
    if spec.d <= MAX_GRID_DIMENSION:
        kinks = [Line("g", "g", (k,), g) for k, g in enumerate(switches([spec.terminal], spec.x))]
        sections += [Section("The terminal value has kinks or jumps where g = 0", tuple(kinks))] * bool(kinks)
        sections += _expansions(spec)
    return sections


def _settings(spec: Spec) -> Iterator[Line]:
    yield from (Line("x0", "x_0", (i,), start) for i, start in enumerate(spec.x0))
    yield Line("T", "T", (), spec.T)
    yield from (
        Line("exercise time", r"\text{exercise time}", (k,), t)
        for k, t in enumerate(spec.exercise_times or ())
    )
    for state, ends in spec.barriers.items():
        for side, end in zip(("lower", "upper"), ends, strict=True):
            if end is not None:
                yield Line(f"{side} barrier", rf"\text{{{side} barrier}}", (spec.x.index(state),), end)


def _coordinates(spec: Spec) -> Iterator[Line]:
    working = working_coordinates(spec)
    for i, (state, axis) in enumerate(zip(spec.x, working.axes, strict=True)):
        yield Line("w", "w", (i,), sp.log(state - axis.low) if axis.log else state)
        for side, end in (("least", axis.low), ("greatest", axis.high)):
            if end is not None and not axis.log:
                yield Line(f"{side} w", rf"\text{{{side} }} w", (i,), end)
    yield from (Line("b_w", "b_w", (i,), b) for i, b in enumerate(working.drift))
    for i, row in enumerate(working.diffusion):
        yield from (Line("sigma_w", r"\sigma_w", (i, j), entry) for j, entry in enumerate(row) if entry != 0)


def _expansions(spec: Spec) -> list[Section]:
    results, named = expansion.paper_expansion(spec)
    ends = [
        Line("chi (at later)", r"\bar\chi(\text{later})", (i,), value)
        for i, (_, value) in enumerate(named[: spec.d])
    ]
    arguments = dict(named[spec.d :])
    paper = [
        Line(*_COEFFICIENTS[name], tuple(index), substitute(value, arguments))
        for (name, *index), value in results.items()
    ]
    first, second = expansion.second_order_terms(
        spec, expansion.symbolic_jet(spec.d, "u"), expansion.symbolic_jet(spec.d, "w1", "dw1", "ddw1")
    )
    return [
        Section(
            "The paper's expansion at `time`, from `earlier` to `later` (u_next, grad and hess are at chi)",
            (*ends, *paper),
        ),
        Section(
            "Second order: u(t - h) = u + h w1 + h^2 w2 / 2, with y = u and z = grad sigma",
            (Line("w1", "w_1", (), first), Line("w2", "w_2", (), second)),
        ),
    ]
