"""The partial differential equation in grid coordinates, for the solution and for a sensitivity."""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import along, derivative, dot
from symbsde.derive.coordinate_map import CoordinateMap
from symbsde.derive.driver import capped, continued_driver, driver_arguments, truncated_driver
from symbsde.derive.events import just_after_events
from symbsde.derive.formulas import Assignment
from symbsde.derive.jets import Jet, control, generator, symbolic_jet
from symbsde.derive.kinks import breakpoint_of, jumps
from symbsde.derive.symbols import (
    D_PARAMETER,
    D_SLIDE,
    D_SWELL,
    REACHED,
    SLACK,
    SLIDE,
    SPACING,
    SWELL,
    TIME,
    U_NEW,
    VALUE,
)
from symbsde.model import functions as real
from symbsde.model.graph import substitute
from symbsde.model.spec import Matrix, Vector

SOLUTION, SENSITIVITY = "u", "sens"  # the fields' names in generated code
# u rests on an obstacle if it is this close, relatively: the two are rounded differently in two kernels.
_CONTACT = sp.Float(1e-14)
_BESIDE = sp.Float(1e-4)  # of a cell: a node this close to an obstacle's jump is on it


@dataclass(frozen=True)
class Equation:
    """-d(field)/dt = drift . gradient + trace(covariance hessian) / 2 + source, then the constraint."""

    map: CoordinateMap
    field: str
    drift: Vector
    covariance: Matrix
    source: sp.Expr  # it may use `named`, and the jets of this field and of the solution
    named: list[Assignment]  # the driver's arguments
    constraint: sp.Expr  # the field after a stage, in terms of VALUE, which it would be if it were free

    @property
    def right_hand_side(self) -> sp.Expr:
        return generator(self.drift, self.covariance, jet_of(self.field, self.map.spec.d)) + self.source

    def source_by(self, entry: sp.Symbol) -> sp.Expr:
        """Its derivative by an entry of a jet. A truncated driver is linear in z at a given clipped z."""
        through = {name: derivative(value, entry) for name, value in self.named}
        return along(self.source, {entry: sp.S.One} | through)

    def effective_drift(self, i: int) -> sp.Expr:
        """The drift of the linearised equation."""
        return self.drift[i] + self.source_by(jet_of(self.field, self.map.spec.d).gradient[i])


def jet_of(field: str, d: int) -> Jet:
    return symbolic_jet(d, field, field, field)


def solution_equation(map: CoordinateMap) -> Equation:
    spec, u = map.spec, jet_of(SOLUTION, map.spec.d)
    drift, diffusion, covariance = map.coefficients(TIME, cancelled=True)
    return Equation(
        map,
        SOLUTION,
        drift,
        covariance,
        source=map.evaluate(truncated_driver(spec), TIME),
        named=driver_arguments(spec, u.value, control(u.gradient, diffusion)),
        constraint=_within_obstacles(map),
    )


def _on_nodes(map: CoordinateMap, obstacle: sp.Expr, side: int) -> sp.Expr:
    """A node at a jump takes the most binding of the obstacle's values at it and on its two sides.

    X cannot touch a point without passing it, so that is what the solution feels.
    """
    spec, obstacle = map.spec, just_after_events(map.spec, obstacle)
    level = map.evaluate(obstacle, REACHED)
    binding = real.Larger if side > 0 else real.Smaller
    for axis, root in dict.fromkeys(filter(None, (breakpoint_of(spec, g) for g in jumps([obstacle])))):
        state = spec.x[axis]
        x = map.evaluate(state, REACHED)
        near = _BESIDE * SPACING[axis] * real.Magnitude(map.by_s(x, axis))
        around = [substitute(obstacle, {state: root + k * near}) for k in (0, -1, 1)]
        at_jump = real.balanced(binding, [map.evaluate(value, REACHED) for value in around])
        level = real.Where(near - real.Magnitude(x - root), at_jump, level)
    return level


def _slack(map: CoordinateMap) -> sp.Expr:
    """Only in a model with events is an obstacle ever made to wait: see interface.kernels.Sweep."""
    return SLACK if map.spec.events else sp.S.Zero


def _within_obstacles(map: CoordinateMap) -> sp.Expr:
    value = VALUE
    for side, obstacle in map.spec.standing_obstacles:
        value = (real.Larger if side > 0 else real.Smaller)(
            value, _on_nodes(map, obstacle, side) - side * _slack(map)
        )
    return value


def linearise(equation: Equation, parameters: Vector) -> Equation:
    """The equation of du/d(theta) at a fixed s, along a direction that each solve supplies."""
    map, spec = equation.map, equation.map.spec
    u, v = jet_of(SOLUTION, spec.d), jet_of(SENSITIVITY, spec.d)
    direction = {p: D_PARAMETER[k] for k, p in enumerate(spec.parameters) if p in parameters}
    for i, state in enumerate(spec.x):
        if state in spec.bounded:
            direction |= {SLIDE[i]: D_SLIDE[i], SWELL[i]: D_SWELL[i]}

    def varied(entries: Vector) -> Vector:
        return tuple(along(sp.sympify(entry), direction) for entry in entries)

    # The velocity and the shear are fixed, so what they cancel comes back when a parameter moves.
    drift, diffusion, covariance = map.coefficients(TIME, cancelled=False)
    through_coefficients = generator(varied(drift), tuple(varied(row) for row in covariance), u)
    driver = map.evaluate(continued_driver(spec), TIME)
    own, moved = control(v.gradient, diffusion), control(u.gradient, tuple(varied(row) for row in diffusion))
    through_driver = (
        along(driver, direction)
        + derivative(driver, spec.y) * v.value
        + dot((derivative(driver, z) for z in spec.z), (a + b for a, b in zip(own, moved, strict=True)))
    )
    constraint = VALUE
    for side, obstacle in spec.standing_obstacles:
        level = _on_nodes(map, obstacle, side)
        clear = side * (U_NEW - level) + _slack(map) - _CONTACT * real.Magnitude(level)
        constraint = real.Where(clear, constraint, along(level, direction))
    source = through_coefficients + substitute(through_driver, capped(spec))
    return Equation(map, SENSITIVITY, equation.drift, equation.covariance, source, equation.named, constraint)
