"""The form, linearised about its solution: the formulas behind interface.form.TangentCode.

The *tangent* v is the derivative of u by one parameter p. It solves the linear equation

    -dv_k/dt = the sum over F's inputs of dF_k/d(input) * (that input's tangent)  +  dF_k/dp,

and its data are the derivatives of u's. One set of formulas serves every parameter, since the position of
the one that is varied is an argument.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy as sp

from symbsde.derive import events, kinks
from symbsde.derive.calculus import along, derivative
from symbsde.derive.form import Form, entries_of, form_of, noisy_axes, rows_of_terms
from symbsde.derive.formulas import Formulas, share
from symbsde.derive.jets import symbolic_jet
from symbsde.derive.switches import switches_of
from symbsde.derive.symbols import indexed
from symbsde.derive.tables import lookups
from symbsde.derive.tensors import Tensor, wall_fluxes
from symbsde.interface.form import FLUX, LOWER_OBSTACLE, REBATE, UPPER_OBSTACLE, jet_size
from symbsde.interface.structure import Shape, Source
from symbsde.model.functions import Magnitude, Remainder, Where
from symbsde.model.graph import depends, subexpressions, symbols_of
from symbsde.model.spec import Spec, Vector, parts

_VARIED = sp.Symbol("_varied")  # the position of the parameter
_UNBOUNDED = sp.Float(1e300)  # an obstacle that never binds


@dataclass(frozen=True)
class TangentFormulas:
    kernels: dict[str, tuple[str, Formulas, Vector]]  # by field of TangentCode: summary, results and inputs
    functions: dict[str, Tensor]  # likewise
    arguments: Vector  # which the functions take in place of z
    facts: dict[str, tuple[object, ...]]  # the other fields


class _Changes:
    """Total derivatives by the parameter that is varied."""

    def __init__(self, spec: Spec) -> None:
        self.positions = {
            p: k for k, p in enumerate(spec.parameters) if p in spec.labels and p not in spec.derived
        }
        self.of_y = {y: indexed("sens", k) for k, y in enumerate(spec.unknowns)}

    def of(self, value: sp.Expr, tangents: Mapping[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
        """The parameter's term is selected, not multiplied by 0 or 1, since another's may be infinite."""
        selected = (
            Where(sp.S.Half - Magnitude(_VARIED - k), derivative(value, p), 0)
            for p, k in self.positions.items()
        )
        return sp.Add(along(value, self.of_y if tangents is None else tangents), *selected)

    def used_by(self, expressions: Iterable[sp.Expr]) -> tuple[int, ...]:
        used = frozenset().union(*(symbols_of(sp.sympify(one)) for one in expressions))
        return tuple(k for p, k in self.positions.items() if p in used)


def has_a_tangent(spec: Spec) -> bool:
    """Return whether a model that has a form can have sensitivities."""
    return bool(_Changes(spec).positions) and not spec.exercise_rules


def tangent_formulas(spec: Spec) -> TangentFormulas:
    changes, form = _Changes(spec), form_of(spec)
    sides = tuple(indexed("_side", k) for k in range(len(spec.unknowns)))
    arguments = (*changes.of_y.values(), *sides, _VARIED)
    summary = "-dv/dt, and its derivatives; from x, v's derivatives, a position, F's inputs and v's means"
    kernels = {"terms": (summary, *_terms(spec, form, changes))}
    if spec.standing_obstacles or spec.barriers or spec.reflecting:
        summary = "v on an obstacle or a barrier, and its fluxes; from x, v, the sides, a position and y"
        kernels["contract"] = (summary, _contract(spec, changes, sides), (*arguments, *spec.unknowns))

    def by_entry(summary: str, values: Iterable[sp.Expr]) -> Tensor:
        return Tensor.of_y(summary, sp.Tuple(*values))

    functions = {"terminal": by_entry("[k]: v at T", map(changes.of, parts(spec.terminal)))}
    if spec.obstacles or spec.going_on:
        functions["prescribed"] = by_entry(
            "[k]: v on the obstacle of that side, or else on a barrier", _prescribed(spec, changes, sides)
        )
    if spec.events:
        after, before = events.states_after(spec), parts(events.value_before(spec))
        functions["states_after"] = by_entry("[i]: the change of a date's map", map(changes.of, after))
        functions["value_before"] = by_entry("[k]: v before a date's events", map(changes.of, before))
    return TangentFormulas(kernels, functions, arguments, _facts(spec, form, changes))


def _terms(spec: Spec, form: Form, changes: _Changes) -> tuple[Formulas, Vector]:
    """The rows are those of the form's own kernel, with the change of each F in that F's place."""
    n, rows = len(form.F), rows_of_terms(spec, form)[0]
    jets = (symbolic_jet(spec.d, f"sens_{k}", f"dsens_{k}", f"ddsens_{k}") for k in range(n))
    means = tuple(indexed("change", number) for number in range(len(form.means)))
    entries = tuple(entry for v in jets for entry in entries_of(v))
    tangents = dict(zip(form.inputs, (*entries, *means), strict=True))
    for k in range(n):
        name, F = rows[row := k * (1 + jet_size(spec.d))]
        rows[row] = (f"the change of {name}", changes.of(F, tangents))
    results = {(number, what): value for number, (what, value) in enumerate(rows) if value != 0}
    return share(results), (*entries, _VARIED, *form.inputs, *means)


def _prescribed(spec: Spec, changes: _Changes, sides: Vector) -> Vector:
    found = [changes.of(rebate) if spec.barriers else sp.S.Zero for rebate in parts(spec.rebate)]
    found += [sp.S.Zero] * (len(sides) - len(found))
    for side, obstacle in ((1, spec.obstacle), (-1, spec.upper_obstacle)):
        for k, level in spec.entries_given(obstacle).items():
            found[k] = Where(side * sides[k], changes.of(level), found[k])
    return tuple(found)


def _contract(spec: Spec, changes: _Changes, sides: Vector) -> Formulas:
    n, d, rows = len(spec.unknowns), spec.d, dict[tuple[int, str], sp.Expr]()
    for k, value in enumerate(_prescribed(spec, changes, sides)):
        rows[REBATE * n + k, f"the change of {spec.unknowns[k]} where it is prescribed"] = value
        for group, side in ((LOWER_OBSTACLE, 1), (UPPER_OBSTACLE, -1)) if spec.standing_obstacles else ():
            level = Where(Magnitude(sides[k]), value, -side * _UNBOUNDED)
            rows[group * n + k, "the same as an obstacle, where u rests"] = level
    for (k, i), flux in wall_fluxes(spec).items():
        y = spec.unknowns[k]
        rows[(FLUX + i) * n + k, f"the change of the flux of {y} along {spec.x[i]}"] = changes.of(flux)
        rows[(FLUX + d + i) * n + k, f"its derivative by the change of {y}"] = derivative(flux, y)
    return share(rows)


def _facts(spec: Spec, form: Form, changes: _Changes) -> dict[str, tuple[object, ...]]:
    """Return what each parameter moves. TangentCode says what these mean."""
    solution, every = (*form.inputs, *spec.unknowns), tuple(changes.positions.values())
    maps = events.states_after(spec) if spec.events else ()
    always = [*form.F, spec.rebate, spec.flux]
    at_dates = [spec.terminal, *spec.obstacles, *maps, *([events.value_before(spec)] if spec.events else [])]
    in_means = [
        part for jump in spec.jumps for part in (jump.density, *jump.x.values(), *jump.integrals.values())
    ]
    formulas = [*always, *at_dates]

    def switches(expressions: list[sp.Expr]) -> list[sp.Expr]:
        return [kinks.switch_of(node) for node in kinks.rough_nodes(expressions)]

    def moving(places: list[sp.Expr]) -> tuple[int, ...]:
        """Every parameter moves a place that depends on the solution."""
        return every if depends(places, solution) else changes.used_by(places)

    steps = kinks.jumps(formulas) + [node for node in subexpressions(formulas) if isinstance(node, Remainder)]
    steps += [argument for node in lookups(formulas) for argument in node.arguments]
    noisy = [spec.x[i] for i in noisy_axes(form)]
    unsmoothed = switches(always) + [g for g in switches(at_dates) if not depends([g], noisy)]
    edges = [end for ends in spec.domain.values() for end in ends if end is not None]
    rough = [*switches(formulas), *maps, *in_means, *(jump.rate for jump in spec.jumps)]
    anchors, described = [*spec.x0, *spec.levels, *edges], list(switches_of(spec))

    def passing(place: sp.Expr) -> tuple[int, ...]:
        """Return the parameters that move this place past the nodes, or the nodes past it."""
        if depends([place], solution):
            return every
        carriers = [*anchors, *(g for g, switch in described if switch.axis >= 0)]
        return changes.used_by([place, *carriers]) if depends([place], spec.x) else ()

    stray = [
        g
        for g, (shape, source, axis) in described
        if shape is Shape.JUMP and source in (Source.TERMINAL, Source.OBSTACLE) and axis < 0
    ]
    knots = {
        (position, list(spec.parameters).index(node.args[0]))
        for node in lookups(at_dates)
        for argument in node.arguments
        for position in passing(argument)
    }
    return {
        "moving_anchors": changes.used_by(anchors),
        "passing_steps": tuple(sorted({position for g in stray for position in passing(g)})),
        "passing_knots": tuple(sorted(knots)),
        "moving_steps": moving(steps),
        "moving_kinks": changes.used_by(
            g for g in unsmoothed if depends([g], spec.x) and not depends([g], solution)
        ),
        "in_terminal": changes.used_by([spec.terminal, *spec.obstacles]),
        "in_means": changes.used_by(in_means),
        "may_be_kinked": every if spec.obstacles else moving(rough),
    }
