"""Move each part of a node update to the outermost place where it can be computed."""

from collections import defaultdict
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import substitute, symbols_of
from symbsde.derive.expansion import LATER, STEP, TIME
from symbsde.derive.formulas import Assignment, Formulas, indexed, needed, numbered, share
from symbsde.derive.stencils import Stencil
from symbsde.derive.steps import BASE, NEW, NodeUpdate
from symbsde.model.functions import SMOOTH, Erfc, Expm1, Logistic, Softplus

# What a value varies with: axis numbers, and these two.
_CLOCK, _SOLUTION = -1, -2
_Varies = frozenset[int]
_Place = tuple[str, int]
_FIXED, _SWEEP, _LINE, _NODE = ("fixed", 0), ("sweep", 0), ("line", 0), ("node", 0)
_SCALAR_ONLY = (*SMOOTH, Erfc, Expm1, Logistic, Softplus)


@dataclass(frozen=True)
class Sweep:
    """A node update by place of evaluation, outermost first."""

    tables: Formulas  # once a run: the values of `fixed`, then those of each axis
    fixed: tuple[sp.Symbol, ...]
    by_axis: tuple[tuple[sp.Symbol, ...], ...]
    once: tuple[Assignment, ...]  # once a sweep
    line: Formulas  # once a sweep, along the last axis
    loops: tuple[tuple[Assignment, ...], ...]  # in the loop of each axis but the last
    node: Formulas  # in the inner loop: `approach`, then the stencils, then `steps`
    approach: tuple[Assignment, ...]
    shifts: dict[int, sp.Symbol]
    stencils: dict[sp.Symbol, Stencil]
    steps: tuple[Assignment, ...]


def hoist(update: NodeUpdate, d: int) -> Sweep:
    hoister = _Hoister(d, {*update.stencils, *dict(update.named), BASE, NEW})
    named = [
        (symbol, hoister.at_node(value)) for symbol, value in needed([update.result], dict(update.named))
    ]
    result = hoister.at_node(update.result)
    shifts = {axis: indexed("shift", axis) for axis in update.shifts}
    named += [(shifts[axis], hoister.at_node(shift)) for axis, shift in update.shifts.items()]
    temporaries = numbered("tmp")
    made = hoister.made

    def in_order(place: _Place) -> tuple[Assignment, ...]:
        return tuple(made[place].items())

    node = share({**shifts, "out": result}, named, temporaries)
    approach = needed(shifts.values(), dict(node.steps))
    tables = [made[_FIXED], *(made["table", axis] for axis in range(d))]
    return Sweep(
        tables=share({symbol: value for table in tables for symbol, value in table.items()}),
        fixed=tuple(tables[0]),
        by_axis=tuple(map(tuple, tables[1:])),
        once=in_order(_SWEEP),
        line=share(made[_LINE], (), temporaries),
        loops=tuple(in_order(("loop", axis)) for axis in range(d - 1)),
        shifts=shifts,
        stencils={symbol: stencil for symbol, stencil in update.stencils.items() if symbol in node.inputs},
        node=node,
        approach=approach,
        steps=node.steps[len(approach) :],
    )


class _Hoister:
    def __init__(self, d: int, solution: set[sp.Symbol]) -> None:
        self._inner = d - 1
        self._tags = (
            {indexed("axis", i): i for i in range(d)}
            | dict.fromkeys((TIME, LATER, STEP), _CLOCK)
            | dict.fromkeys(solution, _SOLUTION)
        )
        self._names: dict[sp.Expr, sp.Expr] = {}
        self._lowered: dict[sp.Expr, sp.Expr] = {}
        self._rows = numbered("row")
        self.made: dict[_Place, dict[sp.Symbol, sp.Expr]] = defaultdict(dict)

    def at_node(self, expression: sp.Expr) -> sp.Expr:
        return self._use(self._split_angles(expression), _NODE)

    def _varies(self, expression: sp.Expr) -> _Varies:
        return frozenset(self._tags[s] for s in symbols_of(expression) if s in self._tags)

    def _place(self, expression: sp.Expr) -> _Place:
        varies = self._varies(expression)
        if not varies:
            return _FIXED
        if _SOLUTION in varies:
            return _NODE
        if len(varies) == 1:
            return _SWEEP if _CLOCK in varies else ("table", max(varies))
        if varies == {_CLOCK, self._inner} and self._worth_a_line(expression):
            return _LINE
        return _NODE if self._inner in varies else ("loop", max(varies))

    def _worth_a_line(self, expression: sp.Expr) -> bool:
        """Whether it holds a call that would keep the inner loop from being vectorised."""
        if self._varies(expression) != {_CLOCK, self._inner}:
            return False
        call = isinstance(expression, _SCALAR_ONLY) or (
            expression.is_Pow and not (2 * expression.exp).is_Integer
        )
        return call or any(map(self._worth_a_line, expression.args))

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

        waves = {wave: split(wave.func, wave.args[0]) for wave in expression.atoms(sp.sin, sp.cos)}
        return substitute(expression, waves)

    def _use(self, expression: sp.Expr, user: _Place) -> sp.Expr:
        """The expression as code running at `user` reads it."""
        place = self._place(expression)
        if expression.is_number or expression in (TIME, LATER, STEP):
            return expression
        if place == _NODE or place == user == _LINE:
            return self._lower(expression, place)
        if expression not in self._names:
            tabulated = place[0] in ("fixed", "table")
            value = expression if tabulated else self._lower(expression, place)
            self._names[expression] = name = self._new_name(expression, place)
            self.made[place][name] = value
        return self._names[expression]

    def _new_name(self, expression: sp.Expr, place: _Place) -> sp.Symbol:
        count = len(self.made[place])
        if place == _FIXED:
            return expression if expression.is_Symbol else indexed("fixed", count)
        if place[0] == "table":
            return indexed("axis", place[1], count)
        return indexed("line", count) if place == _LINE else next(self._rows)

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
            outside = self._inner not in self._varies(arg) and home not in (_NODE, _FIXED)
            if home == place:
                stay.append(arg)
            else:
                groups[_SWEEP if outside and place in (_NODE, _LINE) else home].append(arg)
        if _FIXED in groups and len(groups) > 1:
            constants = groups.pop(_FIXED)
            groups[min(groups)] += constants
        return [*stay, *(expression.func(*group) for group in groups.values())]
