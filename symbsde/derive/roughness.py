"""Where the equation itself, as opposed to its terminal value, is not smooth."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import depends, symbols_of
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.kinks import corners, jumps, linear_root, switches
from symbsde.model.spec import Spec, Vector


@dataclass(frozen=True)
class Roughness:
    kinks: Vector  # switches of the coefficients and the driver
    breaks: Vector  # those that are jumps, and the corners that the solution may rest on
    landmarks: tuple[tuple[int, sp.Expr], ...]  # (axis, state): fixed places where a node belongs
    all_landmarks: bool  # whether every break, and every kink in x, is at one


def roughness(spec: Spec, working: Coordinates) -> Roughness:
    """A kink at the edge of the domain does not count."""
    edges = [
        x - end
        for x, axis in zip(spec.x, working.axes, strict=True)
        for end in (axis.low, axis.high)
        if end is not None
    ]
    equation, solution = [*spec.coefficients(), spec.driver], (spec.y, *spec.z)
    kinks = [g for g in switches(equation, (*spec.x, *solution)) if g not in edges and -g not in edges]
    breaks = [g for g in jumps(equation) if g in kinks or -g in kinks]
    for side, obstacle in ((1, spec.obstacle), (-1, spec.upper_obstacle)):
        if obstacle is not None and spec.exercise_times is None:
            breaks += corners(spec, obstacle, side)
    places = [_landmark(spec, g) for g in (*breaks, *(g for g in kinks if not depends([g], solution)))]
    landmarks = tuple(dict.fromkeys(place for place in places if place is not None))
    return Roughness(tuple(kinks), tuple(breaks), landmarks, None not in places)


def _landmark(spec: Spec, switch: sp.Expr) -> tuple[int, sp.Expr] | None:
    variables = symbols_of(switch) - spec.parameters.keys()
    for axis, state in enumerate(spec.x):
        if variables == {state} and (root := linear_root(switch, state)) is not None:
            return axis, root
    return None
