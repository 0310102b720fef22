"""Explicit steps. Each is stable while h times the fastest decay is within `stability`."""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from symbsde.grid.fused.kernels.records import INSIDE, SOURCES, SharedRun, Stage, Worker
from symbsde.grid.fused.level.setup import ExplicitStepper
from symbsde.jit.intrinsics import at
from symbsde.jit.kernel import numba_vectorised
from symbsde.jit.records import Floats, array_of

# Chebyshev's damping. It is stronger than the usual 2/13, so that the stable region has room for advection
# and kinks are damped.
_DAMPING = 2.0
_MOST_STABILITY = 0.6  # with that damping, the stability of s stages is below this times s^2
_FIRST_STAGE = (3 + math.sqrt(3)) / 6  # the a of ThirdOrder
_STEPS_ACROSS_A_CELL = 8  # so many steps at the limit of stability spread a kink over about two cells


class Midpoint(ExplicitStepper):
    """The explicit midpoint rule: U_next = U + h F(U + h F(U) / 2).

    Its stability polynomial 1 + z + z^2 / 2 is within [-1, 1] for z in [-2, 0].
    """

    stability = 2.0
    stage_count = 2
    buffers = 2
    overlaps = True
    slack_steps = _STEPS_ACROSS_A_CELL
    stages = array_of(
        [
            Stage(out=1, old=0, weight=0.5, time=INSIDE, reached=0.5),
            Stage(out=0, old=1, weight=1.0, time=0.5, reached=1.0, kept=1.0),
        ]
    )


class ThirdOrder(ExplicitStepper):
    """The one three-stage Runge-Kutta step of third order, with a > 1/2, that needs only two buffers:

        B = U + a h F(U),    A = U + h F(B) / 2,    U_next = k B + (1 - k) A + c h F(A).

    The four order conditions give a = (3 + sqrt(3)) / 6, k = 2 - sqrt(3) and c = 1 - 1 / sqrt(3).
    """

    stability = 2.51  # 1 + z + z^2 / 2 + z^3 / 6 reaches -1 just beyond z = -2.51
    stage_count = 3
    buffers = 2
    alternates = True
    order = 3
    cost = 1.3  # empirical
    slack_steps = _STEPS_ACROSS_A_CELL
    stages = array_of(
        [
            Stage(out=1, old=0, weight=_FIRST_STAGE, time=INSIDE, reached=_FIRST_STAGE),
            Stage(out=0, old=1, weight=0.5, time=_FIRST_STAGE, reached=0.5, kept=1.0),
            Stage(out=1, old=0, weight=1 - 1 / math.sqrt(3), time=0.5, reached=1.0, kept=2 - math.sqrt(3)),
        ]
    )


@numba_vectorised
def _combine(out: Floats, values: Floats, stage: Stage, run: SharedRun, worker: Worker) -> None:
    """Set `out` to the stage's sum of buffers, on the worker's rows, which its first face lists."""
    first, second = at(values, stage.sources[0] * run.nodes), at(values, stage.sources[1] * run.nodes)
    third, own = at(values, stage.sources[2] * run.nodes), stage.own_share
    a, b, c = stage.shares[0], stage.shares[1], stage.shares[2]
    face, row = worker.faces[0], worker.sweep[0].box[run.d - 1]
    outer, middle, inner, length = face.loops[0], face.loops[1], face.loops[2], row.high - row.low
    for i in range(outer.count):
        for j in range(middle.count):
            for k in range(inner.count):
                start = face.first + i * outer.gap + j * middle.gap + k * inner.gap
                for node in range(start, start + length):
                    held = out[node]  # stale, and perhaps NaN, unless it has a share
                    out[node] = (
                        (own * held if own else 0.0) + a * first[node] + b * second[node] + c * third[node]
                    )


class Chebyshev(ExplicitStepper):
    """Runge-Kutta-Chebyshev (Sommeijer, Shampine and Verwer 1997): stability grows as the stages squared.

    Stage j has the stability polynomial a_j + b_j T_j(w0 + w1 z), and the three-term recurrence of T_j gives

        Y_j = (1 - mu - nu) Y_0 + mu Y_(j-1) + nu Y_(j-2) + weight h (F(Y_(j-1)) - a_(j-1) F(Y_0)).

    h F(Y_0) is recovered from Y_1 - Y_0, so four buffers suffice: Y_0, Y_1, and two that take turns.
    """

    buffers = 4
    combine = _combine

    def __init__(self, count: int) -> None:
        w0 = 1 + _DAMPING / count**2
        value, first, second = (
            np.array([chebyshev.chebval(w0, chebyshev.chebder(unit, order)) for unit in np.eye(count + 1)])
            for order in range(3)
        )
        w1 = first[count] / second[count]
        b = np.concatenate([[second[2] / first[2] ** 2] * 2, second[2:] / first[2:] ** 2])
        reached = np.concatenate([[0.0], w1 * b[1:] * first[1:]])
        home = [0, 1, *(2 + j % 2 for j in range(2, count)), 0]  # the buffer of each Y_j
        stages = [Stage(out=1, old=0, weight=reached[1], time=INSIDE, reached=reached[1])]
        for j in range(2, count + 1):
            mu, nu, weight = 2 * b[j] * w0 / b[j - 1], -b[j] / b[j - 2], 2 * b[j] * w1 / b[j - 1]
            by_first = -(1 - b[j - 1] * value[j - 1]) * weight / reached[1]
            shares = dict.fromkeys((0, 1, home[j - 1], home[j - 2]), 0.0)
            for buffer, share in (
                (0, 1 - mu - nu - by_first),
                (1, by_first),
                (home[j - 1], mu),
                (home[j - 2], nu),
            ):
                shares[buffer] += share
            own = shares.pop(home[j], 0.0)
            sources, factors = zip(*[*shares.items(), (1, 0.0)][:SOURCES], strict=True)
            stages.append(
                Stage(
                    out=home[j], old=home[j - 1], weight=weight, time=reached[j - 1], reached=reached[j],
                    kept=1.0, combines=True, own_share=own, sources=sources, shares=factors,
                )
            )  # fmt: skip
        self.stage_count, self.stages, self.stability = count, array_of(stages), (1 + w0) / w1

    def __reduce__(self) -> tuple[Any, ...]:
        return _chebyshev, (self.stage_count,)


@functools.lru_cache(256)
def _chebyshev(count: int) -> Chebyshev:
    return Chebyshev(count)


def cheapest_stepper(stiffness: float) -> Midpoint | Chebyshev:
    """Return the stepper with the fewest stages that is stable for eigenvalues down to -stiffness / h."""
    if stiffness <= Midpoint.stability:
        return Midpoint()
    count = max(3, math.floor(math.sqrt(stiffness / _MOST_STABILITY)))
    while _chebyshev(count).stability < stiffness:
        count += 1
    return _chebyshev(count)
