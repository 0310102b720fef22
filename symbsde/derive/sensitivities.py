"""Which parameters the linearised equation cannot differentiate, and why."""

import sympy as sp

from symbsde.derive import kinks
from symbsde.derive.coordinates import Coordinates
from symbsde.model.graph import depends, symbols_of
from symbsde.model.spec import Spec, parts


def refusals(spec: Spec, working: Coordinates) -> dict[sp.Symbol, str]:
    reasons: dict[sp.Symbol, str] = {}

    def refuse(expressions: list[sp.Expr], reason: str) -> None:
        used = frozenset().union(*map(symbols_of, expressions))
        reasons.update({p: reason for p in spec.parameters if p in used and p not in reasons})

    for symbol, call in spec.derived.items():
        refuse([symbol, call], f"it is an argument of {call.word}, whose derivative is not known")
    refuse([spec.T], "it sets the horizon T")
    refuse(list(spec.exercise_times or ()), "it sets an exercise time")
    refuse([time for event in spec.events for time in event.times], "it sets the time of an event")
    refuse([end for ends in spec.periodic.values() for end in ends], "it moves an end of a periodic state")
    edges = [end for axis in working.axes if not axis.log for end in (axis.low, axis.high) if end is not None]
    refuse(edges, "it moves an edge of the domain that the state can reach")

    if spec.exercise_rules:
        refuse(list(spec.parameters), "a small change leaves the boundary of on_exercise on the same nodes")
    for jump in spec.jumps:
        if depends(kinks.jumps([*jump.integrals.values()]), jump.change):
            refuse(list(spec.parameters), "an integrand of the jumps has a step in their change")

    standing = [obstacle for _, obstacle in spec.standing_obstacles]
    rough = kinks.jumps([*spec.coefficients(), spec.driver, spec.rebate, spec.flux, *spec.levels, *standing])
    rough += kinks.jumps([part for jump in spec.jumps for part in jump.in_time])
    for side, obstacle in spec.standing_obstacles:
        rough += (g for level in parts(obstacle) for g in kinks.corners(spec, level, side))
    # A grid that follows a barrier or a shifted logarithm slides past whatever stays put.
    carriers = [*spec.levels, *(axis.low for axis in working.axes if axis.log)]
    for switch in rough:
        used = symbols_of(switch)
        if not used.isdisjoint((*spec.unknowns, *spec.z)):
            refuse(list(spec.parameters), "the driver or the flux jumps as y or z changes")
        elif not used.isdisjoint((spec.t, *spec.x)):
            moving = [switch, *(carriers if not used.isdisjoint(spec.x) else ())]
            refuse(moving, "it moves a jump in a coefficient, or a corner of an obstacle")
    return reasons
