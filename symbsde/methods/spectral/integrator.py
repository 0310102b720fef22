"""The time loop: Heun's third-order Runge-Kutta method, with an integrating factor (Lawson's method).

Backwards in time, the coefficient c of a term of degree k obeys -dc/dt = -k kappa(t) c + N, where N is the
fitted remainder. Let E(a, b) = decay(a, b) ** k solve the linear part from a down to b. Then c / E has no
linear part, and Heun's tableau is applied to that:

     0  |
    1/3 | 1/3
    2/3 |  0   2/3
    ----+--------------
        | 1/4   0   3/4

In terms of c, the step from t0 to t3 = t0 - h, with t1 = t0 - h/3 and t2 = t0 - 2h/3, is

    N0 = N(t0, c)
    N1 = N(t1, E(t0, t1) (c + h/3 N0))
    N2 = N(t2, E(t0, t2) c + 2h/3 E(t1, t2) N1)
    c <- E(t0, t3) (c + h/4 N0) + 3h/4 E(t2, t3) N2.

The stages' times fall in order, so no E exceeds 1 where kappa is positive. None is at the step's end, so N is
never needed at t = 0, where the coordinates are nearly singular.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral import hermite
from symbsde.methods.spectral.remainder import Remainder, Residual
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

Z_OVER_Y = 4.0  # see `z_error_from`: 2 for the mean over time, and an empirical 2 for the tails
STAGES, _ORDER = 3, 3
# Halving the step divides the error by 2^3, so the finer run's error is this share of the change.
_RICHARDSON_WEIGHT = 1 / (2**_ORDER - 1)
# The error left after extrapolation, as a share of the change. If the true order is p, the share is
# 1 / (2^p - 1) - 1/7. The value is empirical; it covers an order as low as 1.5, for which that is 0.40.
_STEP_SAFETY_FACTOR = 0.45
# Of a step: the first stage is this far inside it, so that a coefficient that jumps is read on its side.
_STAGE_INSET = 1e-11
# Keeps the reported progress below 1, so that the time limit applies after the last step too.
_PROGRESS_MARGIN = 1e-9


@dataclass(frozen=True)
class Stage:
    """The last stage of the step from `later` to `earlier`."""

    later: float
    earlier: float
    time: float
    series: Array
    remainder_values: Array  # at the nodes
    remainder_series: Array  # their fit


def integrate(
    remainder: Remainder,
    series: Array,
    times: Array,
    residual: Residual | None = None,
    after_step: Callable[[Stage], None] | None = None,
) -> Values:
    """From `series` at times[-1] down to 0. A run that diverges gives values that are not finite."""
    for later, earlier in zip(times[:0:-1].tolist(), times[-2::-1].tolist(), strict=True):
        series, stage = _step(remainder, series, later, earlier, residual)
        if after_step:
            after_step(stage)
        remainder.budget.tick(1 - earlier / times[-1] - _PROGRESS_MARGIN)
        if not np.isfinite(series).all():
            break
    value, gradient, hessian = remainder.nodes.at_centre(series)
    return Values(value, *remainder.standard.declared_derivatives(gradient, hessian))


def _step(
    remainder: Remainder, series: Array, t0: float, t3: float, residual: Residual | None
) -> tuple[Array, Stage]:
    """The series at t3, and the last stage. The names are those of the formulas above."""
    nodes = remainder.nodes

    def decayed(coefficients: Array, later: float, earlier: float) -> Array:
        return hermite.decayed(coefficients, nodes, remainder.standard.decay(later, earlier))

    h = t0 - t3
    t1, t2 = t0 - h / 3, t0 - 2 * h / 3
    n0 = nodes.fit(remainder.at_nodes(t0 - _STAGE_INSET * h, series, residual))
    n1 = nodes.fit(remainder.at_nodes(t1, decayed(series + h / 3 * n0, t0, t1), residual))
    at_t2 = decayed(series, t0, t2) + 2 * h / 3 * decayed(n1, t1, t2)
    n2_values = remainder.at_nodes(t2, at_t2, residual)
    n2 = nodes.fit(n2_values)
    at_t3 = decayed(series + h / 4 * n0, t0, t3) + 3 * h / 4 * decayed(n2, t2, t3)
    return at_t3, Stage(t0, t3, t2, at_t2, n2_values, n2)


def quadrature(times: Array) -> tuple[Array, Array]:
    """The times and weights with which the steps integrate a function of t alone."""
    h = np.diff(times)
    first_stages, last_stages = times[1:] - _STAGE_INSET * h, times[:-1] + h / 3
    return np.concatenate([first_stages, last_stages]), np.concatenate([h / 4, 3 * h / 4])


def extrapolate(fine: Values, coarse: Values) -> Values:
    """Richardson's extrapolation from a run and one on half as many steps."""
    return fine + _RICHARDSON_WEIGHT * (fine - coarse)


def step_error(fine: Values, coarse: Values) -> float:
    """The error that `extrapolate` leaves in the value."""
    return float(_STEP_SAFETY_FACTOR * abs(fine.value - coarse.value))


def z_error_from(problem: Problem, error: float) -> float:
    """What an error of Y0 stands for in Z0.

    Z0 is the mean of the same residuals against a first-degree term over sqrt(t), for times t up to T, whose
    mean is 2 / sqrt(T). The term also weights their tails more.
    """
    return Z_OVER_Y * error / math.sqrt(problem.T)
