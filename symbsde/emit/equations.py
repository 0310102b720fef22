"""What a sweep's docstring says that it solves, as rows of (label, formula)."""

import dataclasses

import sympy as sp

from symbsde.derive.coordinate_map import CoordinateMap
from symbsde.derive.equation import Equation
from symbsde.derive.formulas import needed
from symbsde.derive.symbols import REACHED, SLACK, TIME, VALUE, S
from symbsde.emit.printer import Printer
from symbsde.model.graph import substitute

Rows = list[tuple[str, str]]


def reader(map: CoordinateMap) -> Printer:
    """Prints a state by its name, in place of its formula in s."""
    states = {map.at_rest(map.evaluate(state, TIME)): state.name for state in map.spec.x}
    return Printer("prose", {formula: name for formula, name in states.items() if formula.args})


def map_rows(map: CoordinateMap) -> Rows:
    printer, spec = Printer("prose"), map.spec
    positions = [map.at_rest(map.position(i, TIME)) for i in range(spec.d)]
    return [
        (f"{state} =", printer(axis.low + sp.exp(w) if axis.log else map.at_rest(map.evaluate(state, TIME))))
        for state, axis, w in zip(spec.x, map.working.axes, positions, strict=True)
    ]


def sum_rows(label: str, terms: list[str]) -> Rows:
    """A term to a line."""
    first, *others = terms
    return [(label, first), *(("", f"- {term[1:]}" if term[0] == "-" else f"+ {term}") for term in others)]


def equation_rows(equation: Equation, spells_driver: bool = True) -> Rows:
    """The derivatives come first, then the driver, and then those of its arguments that it uses."""
    map, printer = equation.map, reader(equation.map)
    shown = equation if spells_driver else dataclasses.replace(equation, source=sp.Symbol("f"))
    terms = sorted(printer(term) for term in sp.Add.make_args(map.at_rest(shown.right_hand_side)))
    terms.sort(key=lambda term: f"{equation.field}_" not in term)
    arguments = needed([equation.source], dict(equation.named))
    return sum_rows(f"-d{equation.field}/dt =", terms) + [
        (f"{symbol} =", printer(map.at_rest(value))) for symbol, value in arguments
    ]


def constraint_rows(equation: Equation) -> Rows:
    if equation.constraint == VALUE:
        return []
    map = equation.map
    plain = {VALUE: sp.Symbol(equation.field), REACHED: TIME, SLACK: sp.S.Zero}
    held = substitute(map.at_rest(equation.constraint), plain)
    return [(f"{equation.field} becomes", reader(map)(held))]


def paper_rows(map: CoordinateMap) -> Rows:
    printer, spec, working = Printer("prose"), map.spec, map.working
    rows = [
        (f"b of {S[i]} =", "0, since the nodes move with the drift" if i in map.form.moving else printer(b))
        for i, b in enumerate(working.drift)
    ]
    rows += [
        (f"sigma of {S[i]} =", ", ".join(printer(e) for e in row)) for i, row in enumerate(working.diffusion)
    ]
    return [*rows, ("f =", printer(spec.driver))]
