"""Extend a model's formulas from the interval of a periodic state to the whole line.

A formula is declared on [low, high). One that visibly repeats itself, as cos(x) does on a circle of length
2 pi, is left as it is. In any other, x is replaced by its place in that interval. That replacement has a
switch on the *seam*, where high meets low, so the seam is treated as any other kink or jump of the formula.

Every function of the generated module is then periodic, and no solver need wrap its arguments.
"""

import dataclasses
import functools
import math
from typing import Any

import sympy as sp

from symbsde.model.functions import Joined, Remainder, Where
from symbsde.model.graph import depends, substitute, written_size
from symbsde.model.spec import Spec, Vector

_PERIODS = {sp.sin: 2 * sp.pi, sp.cos: 2 * sp.pi, sp.tan: sp.pi}
_ROUNDING = 1e-14  # relative: ends that were given as floats, such as math.pi, are no further off
_MOST_EXPANDED = 20_000  # nodes, when written out: expanding more would not end
_FORMULAS = ("driver", "terminal", "obstacle", "upper_obstacle", "rebate", "flux", "drift", "diffusion")


class _Circle:
    def __init__(self, state: sp.Symbol, low: sp.Expr, high: sp.Expr) -> None:
        self._state, self._low, self._high, self._length = state, low, high, high - low
        self._rise = functools.cache(self._rise_of)

    def _rise_of(self, node: sp.Expr) -> sp.Expr | None:
        """Return what an expression gains in one turn of the state, or None if that is not evident."""
        if not depends([node], [self._state]):
            return sp.S.Zero
        if node == self._state:
            return self._length
        rises = [self._rise(arg) for arg in node.args]
        if None in rises:
            return None
        if node.is_Add or all(rise == 0 for rise in rises):
            return sp.Add(*rises)
        if node.func in _PERIODS:
            return sp.S.Zero if _is_whole(rises[0] / _PERIODS[node.func]) else None
        factors = [arg for arg in node.args if not depends([arg], [self._state])]
        if node.is_Mul and len(factors) == len(node.args) - 1:
            return sp.Mul(*factors, sp.Add(*rises))
        return None

    def _is_continuous(self, formula: sp.Expr) -> bool:
        """Return whether it is proved to have one value at both ends."""
        if written_size(formula) > _MOST_EXPANDED:
            return False
        at_low, at_high = (substitute(formula, {self._state: end}) for end in (self._low, self._high))
        return bool(sp.expand(at_high - at_low) == 0)

    def extended(self, formula: Any) -> Any:
        """It takes None, and tuples of formulas, too."""
        if isinstance(formula, tuple | sp.Tuple):
            parts = tuple(map(self.extended, formula))
            return parts if isinstance(formula, tuple) else sp.Tuple(*parts)
        if formula is None or self._rise(formula) == 0:
            return formula
        # The remainder of two turns is in its first half on every other turn, so the switch changes its sign
        # on each seam.
        travelled = Remainder(self._state - self._low, 2 * self._length)
        choice = Joined if self._is_continuous(formula) else Where
        place = self._low + choice(self._length - travelled, travelled, travelled - self._length)
        return substitute(formula, {self._state: place})

    def extended_map(self, new_states: Any, lengths: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        """A periodic state's new value has no seam if it gains whole turns, as x + 1 does."""

        def is_seamless(state: sp.Symbol, new: sp.Expr) -> bool:
            rise = self._rise(new)
            return state in lengths and rise is not None and _is_whole(rise / lengths[state])

        return {s: new if is_seamless(s, new) else self.extended(new) for s, new in new_states.items()}


def _is_whole(ratio: sp.Expr) -> bool:
    ratio = sp.cancel(ratio)
    return bool(ratio.is_number) and math.isclose(float(ratio), round(float(ratio)), rel_tol=_ROUNDING)


def with_periodic_formulas(spec: Spec) -> Spec:
    circles: dict[sp.Symbol, Vector] = dict(spec.periodic)
    lengths = {state: high - low for state, (low, high) in circles.items()}
    for state, (low, high) in circles.items():
        circle = _Circle(state, low, high)
        events = (
            event._replace(x=circle.extended_map(event.x, lengths), y=circle.extended(event.y))
            for event in spec.events
        )
        jumps = (
            jump._replace(
                rate=circle.extended(jump.rate),
                x=circle.extended_map(jump.x, lengths),
                integrals={G: circle.extended(integrand) for G, integrand in jump.integrals.items()},
            )
            for jump in spec.jumps
        )
        formulas = {name: circle.extended(getattr(spec, name)) for name in _FORMULAS}
        spec = dataclasses.replace(spec, events=tuple(events), jumps=tuple(jumps), **formulas)
    return spec
