"""The terms of the basis, and the short-term expansion of each.

Over a step, a function g of two variables changes by its drift and by the martingale

    g_u change_u + g_v change_v + g_uu square_u + g_vv square_v + g_uv cross_uv,

which is grad(g) sigma dW + (dW' sigma' hessian(g) sigma dW - h trace) / 2 in the states.
"""

from symbsde.interface.paths import FIRST_FACTOR_ROW, LANES
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper
from symbsde.methods.paths.kernels.records import BasisTerms, Equation, Room, Sample, Slice, Spline
from symbsde.methods.paths.kernels.rows import add_multiple, clear, copy, row
from symbsde.methods.paths.kernels.variables import control, read_cross, read_variables


@helper
def _cell(knots: Floats, count: int, x: float) -> int:
    cell = 0
    for k in range(1, count - 1):
        cell += x > knots[k]
    return cell


@helper
def _cubic(
    low: float, low_slope: float, high: float, high_slope: float, x: float, width: float
) -> tuple[float, float, float]:
    """The cubic with these values and slopes at 0 and `width`, continued straight; and two derivatives."""
    inside, inverse = min(max(x, 0.0), width), 1.0 / width
    secant = (high - low) * inverse
    second = (3.0 * secant - 2.0 * low_slope - high_slope) * inverse
    third = (low_slope + high_slope - 2.0 * secant) * inverse * inverse
    slope = low_slope + inside * (2.0 * second + 3.0 * third * inside)
    value = low + inside * (low_slope + inside * (second + inside * third)) + slope * (x - inside)
    return value, slope, 2.0 * second + 6.0 * third * inside if inside == x else 0.0


@helper
def _add_spline(m: int, spline: Spline, fit: Slice, room: Room, h: float) -> None:
    u, v, knots = spline.variable * LANES, spline.times * LANES, at(fit.knots, spline.first_knot)
    level, change, square, adjoint = room.level, room.change, room.square, room.adjoint
    fitted, martingale, cross, count = room.fitted, room.martingale, room.cross, spline.knots
    coefficients = at(fit.coefficients, spline.first_term)
    if v >= 0:
        read_cross(m, room, spline.variable, spline.times, h)
    for lane in range(LANES):
        cell = _cell(knots, count, level[u + lane])
        c, x, width = at(coefficients, 2 * cell), level[u + lane] - knots[cell], knots[cell + 1] - knots[cell]
        value, slope, bend = _cubic(c[0], c[1], c[2], c[3], x, width)
        other = level[v + lane] if v >= 0 else 1.0
        fitted[lane] += value * other
        martingale[lane] += (slope * change[u + lane] + bend * square[u + lane]) * other
        adjoint[u + lane] += slope * other
        if v >= 0:
            martingale[lane] += value * change[v + lane] + slope * cross[lane]
            adjoint[v + lane] += value


@helper
def evaluate(equation: Equation, terms: BasisTerms, fit: Slice, room: Room, h: float) -> None:
    """The fit's value, its martingale and its derivatives by the variables, once those are read."""
    fitted, martingale, cross = room.fitted, room.martingale, room.cross
    ones = row(room.values, FIRST_FACTOR_ROW)
    clear(room.adjoint, equation.atoms + terms.ranks + terms.ridges)
    for lane in range(LANES):
        fitted[lane], martingale[lane] = fit.coefficients[0], 0.0
    for k in range(terms.singles):
        u, c = terms.single[k], fit.coefficients[1 + k]
        add_multiple(fitted, c, row(room.level, u))
        add_multiple(martingale, c, row(room.change, u))
        add_multiple(row(room.adjoint, u), c, ones)
    for k in range(terms.products):
        u, v, c = terms.left[k], terms.right[k], fit.coefficients[1 + terms.singles + k]
        read_cross(equation.m, room, u, v, h)
        a, b, da, db = row(room.level, u), row(room.level, v), row(room.change, u), row(room.change, v)
        for lane in range(LANES):
            fitted[lane] += c * a[lane] * b[lane]
        for lane in range(LANES):
            martingale[lane] += c * (a[lane] * db[lane] + b[lane] * da[lane] + cross[lane])
        add_multiple(row(room.adjoint, u), c, b)
        add_multiple(row(room.adjoint, v), c, a)
    for k in range(terms.splines):
        _add_spline(equation.m, terms.spline[k], fit, room, h)


@helper
def _tabulate_spline(
    spline: Spline, fit: Slice, room: Room, values: Floats, expansions: Floats, stride: int
) -> None:
    u, v, knots = spline.variable * LANES, spline.times * LANES, at(fit.knots, spline.first_knot)
    level, change, square = room.level, room.change, room.square
    for k in range(spline.first_term, spline.first_term + 2 * spline.knots):
        clear(at(values, k * stride), 1)
        clear(at(expansions, k * stride), 1)
    for lane in range(LANES):
        cell = _cell(knots, spline.knots, level[u + lane])
        x, width = level[u + lane] - knots[cell], knots[cell + 1] - knots[cell]
        for k in range(4):
            value, slope, bend = _cubic(
                1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2), 1.0 * (k == 3), x, width
            )
            step = slope * change[u + lane] + bend * square[u + lane]
            if v >= 0:
                step = step * level[v + lane] + value * change[v + lane] + slope * room.cross[lane]
                value *= level[v + lane]
            place = (spline.first_term + 2 * cell + k) * stride + lane
            values[place], expansions[place] = value, value + step


@helper
def _read_block(
    equation: Equation, terms: BasisTerms, fit: Slice, room: Room, sample: Sample, first: int
) -> None:
    copy(room.w, LANES, at(sample.w, first), sample.paths, equation.d)
    copy(room.dw, LANES, at(sample.dw, first), sample.paths, equation.m)
    read_variables(equation, terms, fit, room, sample.step)


@numba_kernel
def tabulate(equation: Equation, terms: BasisTerms, fit: Slice, room: Room, sample: Sample) -> None:
    """Fill sample.terms and sample.expansions, but for the constant term."""
    stride, cross = sample.paths, room.cross
    for first in range(0, sample.paths, LANES):
        _read_block(equation, terms, fit, room, sample, first)
        values, expansions = at(sample.terms, first), at(sample.expansions, first)
        for k in range(terms.singles):
            value, expansion = at(values, (1 + k) * stride), at(expansions, (1 + k) * stride)
            a, da = row(room.level, terms.single[k]), row(room.change, terms.single[k])
            for lane in range(LANES):
                value[lane], expansion[lane] = a[lane], a[lane] + da[lane]
        for k in range(terms.products):
            u, v, place = terms.left[k], terms.right[k], (1 + terms.singles + k) * stride
            read_cross(equation.m, room, u, v, sample.step)
            a, b, da, db = row(room.level, u), row(room.level, v), row(room.change, u), row(room.change, v)
            value, expansion = at(values, place), at(expansions, place)
            for lane in range(LANES):
                value[lane] = a[lane] * b[lane]
            for lane in range(LANES):
                expansion[lane] = value[lane] + a[lane] * db[lane] + b[lane] * da[lane] + cross[lane]
        for k in range(terms.splines):
            spline = terms.spline[k]
            if spline.times >= 0:
                read_cross(equation.m, room, spline.variable, spline.times, sample.step)
            _tabulate_spline(spline, fit, room, values, expansions, stride)


@numba_kernel
def survey(equation: Equation, terms: BasisTerms, fit: Slice, room: Room, sample: Sample) -> None:
    """Fill sample.level and sample.variance, and the fit's sample.gradient and sample.z."""
    stride, parts = sample.paths, equation.atoms + terms.ranks
    for first in range(0, sample.paths, LANES):
        _read_block(equation, terms, fit, room, sample, first)
        copy(at(sample.level, first), stride, room.level, LANES, parts + terms.ridges)
        copy(at(sample.variance, first), stride, row(room.variance, parts), LANES, terms.ridges)
        evaluate(equation, terms, fit, room, sample.step)
        control(row(room.controls, 1), equation, terms, fit, room)
        copy(at(sample.gradient, first), stride, room.gradient, LANES, equation.d)
        copy(at(sample.z, first), stride, row(room.controls, 1), LANES, equation.m)
