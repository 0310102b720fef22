"""Simulate paths whose drift is tilted by the driver, and note the linearised equation along them.

With the drift written as lambda w + N(t, w), a step is the exponential trapezoidal rule:

    predicted = exp(lambda h) w + phi_1(lambda h) (h N + sigma dW)
    next w    = predicted + phi_2(lambda h) h (N at predicted - N)

Everything is evaluated once a step, at the predicted state. That differs from w by h^1.5 with a mean of h^2,
so the weak order is 2 if sigma is constant, and otherwise 1.
"""

import math

from symbsde.interface.paths import (
    DRIVER_ROW,
    FIRST_FACTOR_ROW,
    FIRST_TILT_ROW,
    LANES,
    OBSTACLE_ROW,
    RATE_ROW,
    UPPER_OBSTACLE_ROW,
)
from symbsde.jit.intrinsics import at, call
from symbsde.jit.kernel import numba_kernel
from symbsde.jit.records import Floats
from symbsde.jit.source import helper
from symbsde.methods.paths.kernels.basis import evaluate
from symbsde.methods.paths.kernels.records import (
    LINEARISED_AT,
    MARTINGALE,
    OBSTACLE,
    RATE,
    SOURCE,
    VALUE,
    BasisTerms,
    Equation,
    Room,
    Slice,
    Walk,
)
from symbsde.methods.paths.kernels.rows import add_multiple, add_product, clear, copy, multiply, row
from symbsde.methods.paths.kernels.variables import control, diffuse, read_variables


@helper
def _shrink_z(m: int, fit: Slice, room: Room) -> None:
    """The martingale shrinks with z, so whatever is cut off shows in the residual, and thus in the error."""
    z, share, martingale = row(room.controls, 1), room.cross, room.martingale
    clear(share, 1)
    for j in range(m):
        add_product(share, row(z, j), row(z, j))
    damping, longest = fit.damping, fit.longest_z
    for lane in range(LANES):
        length = math.sqrt(share[lane])
        share[lane] = damping * (longest / length if length > longest else 1.0)
        martingale[lane] *= share[lane]
    for j in range(m):
        entry = row(z, j)
        for lane in range(LANES):
            entry[lane] *= share[lane]


@helper
def _linearise(
    equation: Equation, fit: Slice, room: Room, on_obstacles: float, noted: Floats, stride: int
) -> None:
    """f is about source + rate y + df/dz z. Its last term goes into the drift."""
    y, z, fitted, least, most = room.controls, row(room.controls, 1), room.fitted, fit.least_y, fit.most_y
    low, high = row(room.values, OBSTACLE_ROW), row(room.values, UPPER_OBSTACLE_ROW)
    for lane in range(LANES):
        fitted[lane] = min(max(fitted[lane], least), most)
    for lane in range(LANES):
        y[lane] = min(max(fitted[lane], low[lane]), high[lane]) if on_obstacles else fitted[lane]
    call(equation.driver, (room.driver, room.w, room.controls, room.block))
    f, rate, tilt = row(room.driver, DRIVER_ROW), row(room.driver, RATE_ROW), row(room.driver, FIRST_TILT_ROW)
    source, by_z = at(noted, SOURCE * stride), room.cross
    clear(by_z, 1)
    multiply(room.drift, equation.drift, row(room.values, FIRST_FACTOR_ROW))
    if equation.tilts:
        diffuse(room.drift, equation, room, tilt)
        for j in range(equation.m):
            add_product(by_z, row(tilt, j), row(z, j))
    for lane in range(LANES):
        source[lane] = f[lane] - rate[lane] * y[lane] - by_z[lane]
    copy(at(noted, VALUE * stride), 0, fitted, 0, 1)
    copy(at(noted, LINEARISED_AT * stride), 0, y, 0, 1)
    copy(at(noted, RATE * stride), 0, rate, 0, 1)
    copy(at(noted, MARTINGALE * stride), 0, room.martingale, 0, 1)
    copy(at(noted, OBSTACLE * stride), stride, low, LANES, 2)


@helper
def _advance(d: int, walk: Walk, room: Room, k: int) -> None:
    """Correct the step that ended at time k, and predict the next."""
    for i in range(d):
        w = row(room.w, i)
        drift = row(room.drift, i)
        last = row(room.last_drift, i)
        noise = row(room.noise, i)
        add_multiple(drift, -walk.rate[i], w)
        if k > 0:
            weight = (walk.times[k] - walk.times[k - 1]) * walk.second_weight[(k - 1) * d + i]
            for lane in range(LANES):
                w[lane] += weight * (drift[lane] - last[lane])
        if k < walk.steps:
            h = walk.times[k + 1] - walk.times[k]
            decay = walk.decay[k * d + i]
            weight = walk.first_weight[k * d + i]
            for lane in range(LANES):
                w[lane] = decay * w[lane] + weight * (h * drift[lane] + noise[lane])
    copy(room.last_drift, LANES, room.drift, LANES, d)


@numba_kernel
def walk_paths(equation: Equation, terms: BasisTerms, room: Room, walk: Walk) -> None:
    d, m, paths, steps = equation.d, equation.m, walk.paths, walk.steps
    for first in range(walk.first, walk.last, LANES):
        copy(room.w, LANES, at(walk.start, first), paths, d)
        normals = at(walk.normals, first * m * steps * walk.stride)
        for k in range(steps + 1):
            fit, h = walk.slices[k], walk.times[min(k + 1, steps)] - walk.times[k]
            room.block.time = walk.times[k]
            clear(room.dw, m)
            for fine in range(k * walk.stride, min(k + 1, steps) * walk.stride):
                for j in range(m):
                    add_multiple(row(room.dw, j), walk.roots[fine], row(normals, fine * m + j))
            read_variables(equation, terms, fit, room, h)
            evaluate(equation, terms, fit, room, h)
            if equation.tilts or walk.keeps:
                control(row(room.controls, 1), equation, terms, fit, room)
            if equation.tilts:
                _shrink_z(m, fit, room)
            noted = at(walk.noted, k * paths + first)
            _linearise(equation, fit, room, walk.on_obstacles[k], noted, (steps + 1) * paths)
            if walk.keeps:
                copy(at(walk.w, k * d * paths + first), paths, room.w, LANES, d)
                copy(at(walk.dw, k * m * paths + first), paths, room.dw, LANES, m)
                copy(at(walk.z, k * m * paths + first), paths, row(room.controls, 1), LANES, m)
            _advance(d, walk, room, k)
        copy(at(walk.end, first), paths, room.w, LANES, d)
