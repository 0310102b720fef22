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
    """Yield each function g whose zeros are a kink or a jump, with the Switch that describes it.

    Those in a jump's mark or change are left out, since the mean over the marks smooths them.
    """
    # An event gives u its kinks at one instant, as the terminal value does, and so has the same source.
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
        """Return the smooth branches of these switches, with both signs, to look a branch up in."""
        return {
            sign * g
            for switch in switches
            for g in kinks.branch_switches(Where(switch, 1, 0), variables)
            for sign in (1, -1)
        }

    # The corners of the obstacles on which the solution may rest.
    corners = with_branches(
        g
        for side, levels in spec.standing_obstacles
        for level in parts(levels)
        for g in kinks.corners(spec, level, side)
    )
    for source, expressions in places.items():
        for expression in expressions:
            discontinuities = with_branches(kinks.jumps([expression]))
            for g in kinks.branch_switches(expression, variables):
                if depends([g], spec.within_jumps):
                    continue
                states = [i for i, state in enumerate(spec.x) if depends([g], [state])]
                uses_solution = depends([g], spec.solution)
                # The terminal value is read only at T, so its own t does not move a kink.
                is_terminal = source is Source.TERMINAL and expression is spec.terminal
                moves_in_time = not is_terminal and depends([g], [spec.t])
                stands = len(states) == 1 and not uses_solution and not moves_in_time
                own = source
                if source is Source.OBSTACLE and g in corners:
                    own = Source.CONTACT
                elif source is Source.COEFFICIENT and uses_solution:
                    own = Source.NONLINEARITY
                shape = Shape.JUMP if g in discontinuities else Shape.KINK
                yield g, Switch(shape, own, states[0] if stands else -1)
