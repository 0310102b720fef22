"""Move each part of a node update to the outermost place where it can be computed."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from symbsde.derive.discretise import NodeUpdate
from symbsde.derive.formulas import Assignment, Formulas, is_negation, needed, share
from symbsde.derive.stencils import Stencil
from symbsde.derive.symbols import (
    BASE,
    DDW,
    DW,
    LATER,
    REACHED,
    SLACK,
    TIME,
    U_NEW,
    WEIGHT,
    S,
    W,
    indexed,
    numbered,
)
from symbsde.model.functions import SMOOTH, Erfc, Expm1, Logistic, Softplus
from symbsde.model.graph import subexpressions, substitute, symbols_of
from symbsde.model.tables import AtPlaces, Lookup, Place, at_places

# What a value varies with: axis numbers, and these two.
_CLOCK, _SOLUTION = -1, -2
_Varies = frozenset[int]
_TIMES = (TIME, LATER, REACHED, WEIGHT, SLACK)
_SCALAR_ONLY = (*SMOOTH, Erfc, Expm1, Logistic, Softplus, AtPlaces, Place)


class _Place(NamedTuple):
    """Where a value is computed. The name of its kind is the stem of its symbols."""

    kind: str
    axis: int = 0


_CONSTANT, _STAGE, _LINE, _NODE = map(_Place, ("const", "stage", "line", "node"))
_TABLE, _ROW = "table", "row"  # a place for each axis


@dataclass(frozen=True)
class Hoisted:
    """A node update by place of evaluation, outermost first."""

    constants: Formulas  # once a level, by numpy: the values of `numbers` and `tables`
    numbers: tuple[sp.Symbol, ...]
    tables: tuple[tuple[sp.Symbol, ...], ...]  # by axis: a value for each of its nodes
    stage: tuple[Assignment, ...]  # once a sweep
    line: Formulas  # once a sweep, along the last axis
    rows: tuple[tuple[Assignment, ...], ...]  # in the loop of each axis but the last
    # In the inner loop: `approach` finds the shifts, then come the stencils, then `node`.
    approach: tuple[Assignment, ...]
    shifts: dict[int, sp.Symbol]
    stencils: dict[sp.Symbol, Stencil]
    node: Formulas
    meanings: dict[sp.Expr, sp.Expr]  # what each hoisted symbol stands for


def hoist(update: NodeUpdate, d: int) -> Hoisted:
    hoister = _Hoister(d, {*update.stencils, *dict(update.named), BASE, U_NEW})
    named = [(symbol, hoister.at_node(value)) for symbol, value in needed(update.results, dict(update.named))]
    results = dict(enumerate(map(hoister.at_node, update.results)))
    shifts = {axis: indexed("shift", axis) for axis in update.shifts}
    named += [(shifts[axis], hoister.at_node(shift)) for axis, shift in update.shifts.items()]
    temporaries, made = numbered("tmp"), hoister.made
    node = share({**{symbol: symbol for symbol in shifts.values()}, **results}, named, temporaries)
    approach = needed(shifts.values(), dict(node.steps))
    tables = [made[_Place(_TABLE, axis)] for axis in range(d)]
    constants = {symbol: value for group in (made[_CONSTANT], *tables) for symbol, value in group.items()}
    return Hoisted(
        constants=share(constants, trivial=_reads_better_in_place),
        numbers=tuple(made[_CONSTANT]),
        tables=tuple(map(tuple, tables)),
        stage=tuple(made[_STAGE].items()),
        line=share(made[_LINE], (), temporaries),
        rows=tuple(tuple(made[_Place(_ROW, axis)].items()) for axis in range(d - 1)),
        approach=approach,
        shifts=shifts,
        stencils={symbol: stencil for symbol, stencil in update.stencils.items() if symbol in node.inputs},
        node=Formulas(node.steps[len(approach) :], {k: node.results[k] for k in results}),
        meanings={name: meaning for meaning, name in hoister.names.items()},
    )


def _folding_order(place: _Place) -> tuple[int, int]:
    """Constants join the first group of operands in this order, which is fixed so that output is stable."""
    return (_LINE.kind, _ROW, _NODE.kind, _STAGE.kind, _TABLE).index(place.kind), place.axis


def _reads_better_in_place(expression: sp.Expr) -> bool:
    return is_negation(expression) or (expression.is_Pow and all(arg.is_Atom for arg in expression.args))


class _Hoister:
    def __init__(self, d: int, solution: set[sp.Symbol]) -> None:
        self._inner = d - 1
        by_axis = {family[i]: i for family in (S, W, DW, DDW) for i in range(d)}
        self._tags = by_axis | dict.fromkeys(_TIMES, _CLOCK) | dict.fromkeys(solution, _SOLUTION)
        self.names: dict[sp.Expr, sp.Expr] = {}
        self._lowered: dict[sp.Expr, sp.Expr] = {}
        self._rows = numbered(_ROW)
        self.made: dict[_Place, dict[sp.Symbol, sp.Expr]] = defaultdict(dict)

    def at_node(self, expression: sp.Expr) -> sp.Expr:
        return self._use(self._split_angles(self._split_lookups(expression)), _NODE)

    def _varies(self, expression: sp.Expr) -> _Varies:
        return frozenset(self._tags[s] for s in symbols_of(expression) if s in self._tags)

    def _place(self, expression: sp.Expr) -> _Place:
        varies = self._varies(expression)
        if not varies:
            return _CONSTANT
        if _SOLUTION in varies:
            return _NODE
        if len(varies) == 1:
            return _STAGE if _CLOCK in varies else _Place(_TABLE, max(varies))
        if varies == {_CLOCK, self._inner} and self._worth_a_line(expression):
            return _LINE
        return _NODE if self._inner in varies else _Place(_ROW, max(varies))

    def _worth_a_line(self, expression: sp.Expr) -> bool:
        """Whether it holds a call that would keep the inner loop from being vectorised."""
        return any(
            (isinstance(node, _SCALAR_ONLY) or (node.is_Pow and not (2 * node.exp).is_Integer))
            and self._varies(node) == {_CLOCK, self._inner}
            for node in subexpressions([expression])
        )

    def _split_lookups(self, expression: sp.Expr) -> sp.Expr:
        """Searching a surface's knots leaves the inner loop, if each argument can."""
        split: dict[sp.Expr, sp.Expr] = {}
        for node in subexpressions([expression]):
            if isinstance(node, Lookup) and len(self._varies(node)) > 1:
                split[node] = at_places(substitute(node, split))
        return substitute(expression, split) if split else expression

    def _split_angles(self, expression: sp.Expr) -> sp.Expr:
        """sin(a + b) by the addition formula, where a and b are computed in different places."""

        def split(function: type, angle: sp.Expr) -> sp.Expr:
            parts: dict[_Varies, sp.Expr] = defaultdict(lambda: sp.S.Zero)
            for term in sp.Add.make_args(angle):
                parts[self._varies(term)] += term
            moving = sorted((varies for varies in parts if varies), key=sorted)
            if len(moving) < 2 or any(len(varies) > 1 or _SOLUTION in varies for varies in moving):
                return function(angle)
            last = parts[moving[-1]]
            sine, cosine = split(sp.sin, angle - last), split(sp.cos, angle - last)
            if function is sp.sin:
                return sine * sp.cos(last) + cosine * sp.sin(last)
            return cosine * sp.cos(last) - sine * sp.sin(last)

        waves = [node for node in subexpressions([expression]) if isinstance(node, sp.sin | sp.cos)]
        return substitute(expression, {wave: split(wave.func, wave.args[0]) for wave in waves})

    def _use(self, expression: sp.Expr, user: _Place) -> sp.Expr:
        """The expression as code running at `user` reads it."""
        place = self._place(expression)
        if expression.is_number or expression in _TIMES:
            return expression
        if place == _NODE or place == user == _LINE:
            return self._lower(expression, place)
        if expression not in self.names:
            tabulated = place.kind in (_CONSTANT.kind, _TABLE)
            value = expression if tabulated else self._lower(expression, place)
            self.names[expression] = name = self._new_name(expression, place)
            self.made[place][name] = value
        return self.names[expression]

    def _new_name(self, expression: sp.Expr, place: _Place) -> sp.Symbol:
        count = len(self.made[place])
        if place == _CONSTANT and expression.is_Symbol:
            return expression
        if place.kind == _TABLE:
            return indexed(_TABLE, place.axis, count)
        return next(self._rows) if place.kind == _ROW else indexed(place.kind, count)

    def _lower(self, expression: sp.Expr, place: _Place) -> sp.Expr:
        if not expression.args:
            return expression
        if expression not in self._lowered:
            parts = (
                self._grouped(expression, place)
                if expression.is_Add or expression.is_Mul
                else expression.args
            )
            self._lowered[expression] = expression.func(*(self._use(part, place) for part in parts))
        return self._lowered[expression]

    def _grouped(self, expression: sp.Expr, place: _Place) -> list[sp.Expr]:
        """Operands of a sum or product, with those that can be combined further out combined."""
        stay: list[sp.Expr] = []
        groups: dict[_Place, list[sp.Expr]] = defaultdict(list)
        for arg in expression.args:
            home = self._place(arg)
            outside = self._inner not in self._varies(arg) and home not in (_NODE, _CONSTANT)
            if home == place:
                stay.append(arg)
            else:
                groups[_STAGE if outside and place in (_NODE, _LINE) else home].append(arg)
        if _CONSTANT in groups and len(groups) > 1:
            constants = groups.pop(_CONSTANT)
            groups[min(groups, key=_folding_order)] += constants
        return [*stay, *(expression.func(*group) for group in groups.values())]
