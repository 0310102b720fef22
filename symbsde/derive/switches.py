"""The functions whose zeros are a model's kinks and jumps, with the source and the axis of each."""

from collections.abc import Iterable, Iterator

import sympy as sp

from symbsde.derive import kinks
from symbsde.interface.form import Switch
from symbsde.interface.structure import Shape, Source
from symbsde.model.functions import Where
from symbsde.model.graph import depends
from symbsde.model.spec import Spec, parts


def switches_of(spec: Spec) -> Iterator[tuple[sp.Expr, Switch]]:
    """Yield them all, except those in a jump's mark or change, which the mean over the marks smooths."""
    at_dates = [part for event in spec.events for part in (event.y, *event.x.values())]
    places = {
        Source.TERMINAL: [spec.terminal, *at_dates],
        Source.COEFFICIENT: [
            *spec.coefficients(),
            spec.driver,
            *(part for jump in spec.jumps for part in jump.in_time),
        ],
        Source.OBSTACLE: list(spec.obstacles),
        Source.REBATE: [spec.rebate, spec.flux],
    }
    variables = (*spec.x, *spec.solution)

    def with_branches(switches: Iterable[sp.Expr]) -> set[sp.Expr]:
        return {
            sign * g
            for switch in switches
            for g in kinks.branch_switches(Where(switch, 1, 0), variables)
            for sign in (1, -1)
        }

    corners = with_branches(
        g
        for side, levels in spec.standing_obstacles
        for level in parts(levels)
        for g in kinks.corners(spec, level, side)
    )
    for source, expressions in places.items():
        for expression in expressions:
            broken = with_branches(kinks.jumps([expression]))
            for g in kinks.branch_switches(expression, variables):
                states, moves = (
                    [i for i, state in enumerate(spec.x) if depends([g], [state])],
                    depends([g], spec.solution),
                )
                stands = (
                    len(states) == 1
                    and not moves
                    and (expression is spec.terminal or not depends([g], [spec.t]))
                )
                own = Source.CONTACT if source is Source.OBSTACLE and g in corners else source
                own = Source.NONLINEARITY if moves and source is Source.COEFFICIENT else own
                if not depends([g], spec.within_jumps):
                    yield (
                        g,
                        Switch(Shape.JUMP if g in broken else Shape.KINK, own, states[0] if stands else -1),
                    )
