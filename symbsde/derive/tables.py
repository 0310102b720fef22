"""Where a model reads its tables. What their knots mean is left to a solve, which has them."""

from collections.abc import Iterable

import sympy as sp

from symbsde.derive.coordinates import Coordinates
from symbsde.interface.structure import Source, TableUse
from symbsde.model.graph import depends, subexpressions, symbols_of
from symbsde.model.spec import Spec, Vector
from symbsde.model.tables import Lookup, Place

_DIGITS = 4  # so that up to fifteen knots between two nodes are all found


def lookups(expressions: Iterable[sp.Expr]) -> list[Lookup]:
    return [node for node in subexpressions(expressions) if isinstance(node, Lookup)]


def knot_switches(expression: sp.Expr, variables: Vector) -> Vector:
    """Functions whose signs are the last binary digits of a cell's number, and so change at every knot."""
    waves = (
        sp.sin(sp.pi * Place(node.args[0], axis, argument, 0) / 2**digit)
        for node in lookups([expression])
        for axis, argument in enumerate(node.arguments)
        if depends([argument], variables)
        for digit in range(_DIGITS)
    )
    return tuple(dict.fromkeys(waves))


def table_uses(spec: Spec, working: Coordinates) -> list[tuple[TableUse, sp.Expr]]:
    """Each with its argument."""
    parts: dict[Source, list[sp.Expr]] = {
        Source.TERMINAL: [spec.terminal],
        Source.COEFFICIENT: [
            *spec.coefficients(),
            spec.driver,
            *(part for jump in spec.jumps for part in jump.in_time),
        ],
        Source.OBSTACLE: [*spec.obstacles, *(rule.value for rule in spec.exercise_rules)],
        Source.REBATE: [spec.rebate, spec.flux, *spec.levels],
    }
    position = {symbol: k for k, symbol in enumerate(spec.parameters)}
    found: dict[tuple[TableUse, sp.Expr], None] = {}
    carriers = [*spec.levels, *(axis.low for axis in working.axes if axis.log)]
    for source, expressions in parts.items() if spec.tables else ():
        for node in lookups(expressions):
            for axis, argument in enumerate(node.arguments):
                if depends([argument], spec.within_jumps):  # its knots are averaged over the mark
                    continue
                states = tuple(i for i, state in enumerate(spec.x) if depends([argument], [state]))
                moving = frozenset().union(*map(symbols_of, [argument, *carriers * bool(states)]))
                use = TableUse(
                    position[node.args[0]],
                    axis,
                    Source.NONLINEARITY if depends([argument], spec.solution) else source,
                    states,
                    depends([argument], [spec.t]),
                    tuple(position[symbol] for symbol in spec.parameters if symbol in moving),
                )
                found[use, argument] = None
    # An event's table of y has its knots wherever u crosses them, which may be at any x.
    for node in lookups(event.y for event in spec.events) if spec.tables else ():
        for axis, argument in enumerate(node.arguments):
            if depends([argument], spec.unknowns):
                states, every = tuple(range(spec.d)), tuple(position.values())
                found[
                    TableUse(position[node.args[0]], axis, Source.TERMINAL, states, False, every), argument
                ] = None
    return list(found)
