"""What one sweep computes at one node, for each scheme.

The grid method's sweep is `base + weight * w1`. Two of them in midpoint form reproduce
u + h w1 + h^2 w2 / 2 to O(h^3) without differentiating across a driver's kink.
"""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive import expansion
from symbsde.derive.calculus import along, derivative, dot, substitute
from symbsde.derive.chart import Chart
from symbsde.derive.expansion import LATER, STEP, TIME, Jet, control, generator
from symbsde.derive.formulas import Assignment, indexed
from symbsde.derive.stencils import Differences, Stencil, differences, spacing
from symbsde.model import functions as real
from symbsde.model.spec import Matrix, Spec, Vector

BASE, NEW, CAP = sp.symbols("base new cap")


class Clip(sp.Function):
    """Clip(a, bound) is a, held within [-bound, bound]."""


class Nearest(sp.Function):
    """The nearest whole number."""


@dataclass(frozen=True)
class NodeUpdate:
    stencils: dict[sp.Symbol, Stencil]
    named: list[Assignment]
    result: sp.Expr
    shifts: dict[int, sp.Expr]  # by axis: how many nodes away the stencils are centred


def is_superlinear(spec: Spec) -> bool:
    """Whether df/dz can grow with z, so that the driver may need truncating."""
    slopes = {derivative(spec.driver, z) for z in spec.z}
    return any(derivative(slope, z) != 0 for slope in slopes for z in spec.z)


def clamp(spec: Spec, value: sp.Expr) -> sp.Expr:
    value = value if spec.obstacle is None else real.Larger(value, spec.obstacle)
    return value if spec.upper_obstacle is None else real.Smaller(value, spec.upper_obstacle)


def _capped(spec: Spec) -> dict[sp.Symbol, sp.Symbol]:
    return {z: indexed("capped", j) for j, z in enumerate(spec.z)} if is_superlinear(spec) else {}


def _truncated_driver(spec: Spec) -> sp.Expr:
    """The driver, continued along its tangent beyond |z_j| = cap."""
    capped = _capped(spec)
    squares = {z**2: held * (z - held / 2) for z, held in capped.items()}
    quadratic, rest = sp.S.Zero, sp.S.Zero
    for term in sp.Add.make_args(spec.driver):
        factor, powers = term.as_independent(*spec.z, as_Add=False)
        parts = [part.as_independent(*spec.z, as_Add=False) for part in sp.Add.make_args(powers)]
        # Plain squares are the usual case, and their continuation has a much cheaper form.
        if all(power in squares for _, power in parts):
            quadratic += 2 * factor * sp.Add(*(weight * squares[power] for weight, power in parts))
        else:
            rest += term
    return (
        quadratic
        + substitute(rest, capped)
        + sp.Add(*(substitute(derivative(rest, z), capped) * (z - held) for z, held in capped.items()))
    )


def _driver_arguments(spec: Spec, y: sp.Expr, z: Vector) -> list[Assignment]:
    capped = [(held, Clip(free, CAP)) for free, held in _capped(spec).items()]
    return [(spec.y, y), *zip(spec.z, z, strict=True), *capped]


def _at_rest(spec: Spec, expression: sp.Expr) -> sp.Expr:
    zeros = {indexed(stem, i): sp.S.Zero for stem in ("slide", "swell") for i in range(spec.d)}
    return substitute(expression, zeros)


def _update(spec: Spec, stencils: dict, named: list[Assignment], result: sp.Expr) -> NodeUpdate:
    at_rest = [(symbol, _at_rest(spec, value)) for symbol, value in named]
    return NodeUpdate(stencils, at_rest, _at_rest(spec, result), {})


def _linear_part(drift: Vector, spread: Matrix, field: Differences) -> sp.Expr:
    # Central differences alone never damp a sawtooth on an axis without noise: lean them upwind.
    upwind = [
        real.Magnitude(b) * field.roughness[i] / (60 * spacing(i))
        for i, b in enumerate(drift)
        if spread[i][i] == 0
    ]
    return generator(drift, spread, field.jet) + sp.Add(*upwind)


def _advance(rate: sp.Expr, base: sp.Expr = BASE) -> sp.Expr:
    """base + weight * rate, with the weight on each coefficient, where it leaves the loop."""
    return base + sp.Add(*(STEP * term for term in sp.Add.make_args(rate)))


def grid_update(chart: Chart) -> NodeUpdate:
    spec, u = chart.spec, differences(chart.spec.d, 4)
    drift, diffusion, spread = chart.coefficients(TIME, exact_frame=True)
    named = _driver_arguments(spec, u.jet.value, control(u.jet.gradient, diffusion))
    result = _advance(_linear_part(drift, spread, u) + chart.evaluate(_truncated_driver(spec), TIME))
    if spec.obstacles and spec.exercise_times is None:
        free = sp.Symbol("value")
        named.append((free, result))
        # The value made here belongs to the end of the stage, and so does the obstacle.
        result = chart.evaluate(clamp(spec, free), LATER)
    return _update(spec, u.stencils, named, result)


def tangent_update(chart: Chart, parameters: Vector) -> NodeUpdate:
    """The linearised equation for v = du/d(theta), along the direction that each run supplies."""
    spec = chart.spec
    u, v = differences(spec.d, 4), differences(spec.d, 4, tangent=True)
    direction = {p: indexed("direction", k) for k, p in enumerate(spec.parameters) if p in parameters}
    for i, state in enumerate(spec.x):
        if state in spec.barriers:
            direction |= {indexed(stem, i): indexed(f"d{stem}", i) for stem in ("slide", "swell")}

    def varied(entries: Vector) -> Vector:
        return tuple(along(sp.sympify(entry), direction) for entry in entries)

    drift, diffusion, spread = chart.coefficients(TIME, exact_frame=True)
    whole_drift, _, whole_spread = chart.coefficients(TIME, exact_frame=False)
    driver, capped = chart.evaluate(spec.driver, TIME), _capped(spec)
    own_part = control(v.jet.gradient, diffusion)
    moved_part = control(u.jet.gradient, tuple(map(varied, diffusion)))
    through_driver = (
        along(driver, direction)
        + derivative(driver, spec.y) * v.jet.value
        + dot((derivative(driver, z) for z in spec.z), map(sp.Add, own_part, moved_part))
    )
    source = generator(varied(whole_drift), tuple(map(varied, whole_spread)), u.jet)
    result = _advance(_linear_part(drift, spread, v) + source + substitute(through_driver, capped))
    if spec.exercise_times is None:
        for side, bound in ((1, spec.obstacle), (-1, spec.upper_obstacle)):
            if bound is not None:
                level = chart.evaluate(bound, LATER)
                clear = side * (NEW - level) - sp.Float(1e-14) * real.Magnitude(level)
                result = real.Where(clear, result, along(level, direction))
    named = _driver_arguments(spec, u.jet.value, control(u.jet.gradient, diffusion))
    return _update(spec, u.stencils | v.stencils, named, result)


def paper_update(chart: Chart) -> NodeUpdate:
    """Y-hat, with the next function expanded about the node nearest to the end of the drift path."""
    spec, working, u = chart.spec, chart.working, differences(chart.spec.d, 2)
    axes = range(spec.d)
    travel = [sp.S.Zero if chart.moves[i] else STEP * chart.evaluate(working.drift[i], TIME) for i in axes]
    shifts = {i: Nearest(travel[i] / spacing(i)) for i in axes if travel[i] != 0}
    beyond = [travel[i] - shifts.get(i, 0) * spacing(i) for i in axes]
    bend = [dot(row, beyond) for row in u.jet.hessian]
    following = Jet(
        u.jet.value + dot(u.jet.gradient, beyond) + dot(bend, beyond) / 2,
        tuple(map(sp.Add, u.jet.gradient, bend)),
        u.jet.hessian,
    )
    end = tuple(chart.position(i, LATER) + travel[i] for i in axes)

    def partial(expression: sp.Expr, i: int) -> sp.Expr:
        axis = working.axes[i]
        return derivative(expression, spec.x[i]) * (spec.x[i] - axis.low if axis.log else 1)

    found = expansion.coefficients(
        working.drift, working.diffusion, partial, lambda e: chart.evaluate(e, LATER, end), following, STEP
    )
    diffusion = tuple(tuple(chart.evaluate(entry, TIME) for entry in row) for row in working.diffusion)
    y = found.y + sp.Add(*(term / 2 for term in _distributed(found.y2_0)))
    named = _driver_arguments(spec, y, control(found.y1, diffusion))
    return NodeUpdate(
        u.stencils, named, _advance(chart.evaluate(_truncated_driver(spec), TIME), spec.y), shifts
    )


def _distributed(product: sp.Expr) -> list[sp.Expr]:
    return [STEP * term for term in sp.Add.make_args(product / STEP)]
