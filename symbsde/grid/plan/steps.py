"""Whether one of the model's functions jumps on given points, or how near to them it does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.budget import GiveUp
from symbsde.solve.problem import Problem

_JUMP = 10.0  # a change is a jump if it passes this many times what the changes beside it explain,
_ROUNDING = 1e-7  # plus this share of the value
# The distances at which a jump is sought, in bumps. Each is twice the last.
_DISTANCES = 2.0 ** np.arange(-2.0, 32.0)


class Part(NamedTuple):
    """Some of the model's functions, and a time at which to test them."""

    t: np.float64
    entries: Callable[[np.float64, Array], list[Any]]  # from (t, x). They broadcast with the points
    lasts: bool = False  # whether they act over time, and so not on a value that X only passes


def refusal(problem: Problem, i: int, place: float, bump: float, distance: float = 0.0) -> GiveUp:
    place = place if abs(place) > abs(bump) else 0.0  # the rest is rounding
    name = problem.model.states[i]
    where = f"within {2 * distance:.1g} of" if distance else "at"
    return GiveUp(
        f"the model jumps {where} {name} = {place:g}, where {name} may rest exactly; put the "
        "threshold well between the values that it takes, as in flag > 0.5"
    )


def refuse_a_jump(problem: Problem, part: Part, x: Array, i: int, bump: Array) -> None:
    """Refuse the model if this part of it jumps within a bump of any point x, along axis i."""
    step = np.outer(np.arange(len(x)) == i, bump)
    for on, near, far in zip(*(part.entries(part.t, x + k * step) for k in range(3)), strict=True):
        jumps = np.abs(near - on) > _JUMP * np.abs(far - near) + _ROUNDING * (np.abs(on) + np.abs(near))
        if jumps.any():
            raise refusal(problem, i, x[i, jumps.argmax()], bump[jumps.argmax()])


def distances_to_a_jump(part: Part, x: Array, i: int, bump: Array, ends: Array) -> Array:
    """Return by point how far the nearest jump is at least, or inf. It is under twice as far.

    It is sought along axis i in the direction of the bump, and between the `ends`. A jump makes the slope
    of one interval stand out from both its neighbours', while a kink leaves it between them.
    """
    offsets, found = np.outer(bump, _DISTANCES), np.full(len(bump), np.inf)
    points = np.repeat(x[..., None], len(_DISTANCES), axis=2)
    points[i] += offsets
    is_inside, lengths = (ends[0] <= points[i]) & (points[i] <= ends[1]), np.abs(np.diff(offsets))
    for entry in part.entries(part.t, points.reshape(len(x), -1)):
        if np.ndim(entry):
            values = np.where(is_inside, entry.reshape(offsets.shape), np.nan)
            slopes = np.diff(values) / lengths
            before, own, after = slopes[:, :-2], slopes[:, 1:-1], slopes[:, 2:]
            excess = np.abs(own - (before + after) / 2) - _JUMP * np.abs(after - before)
            jumps = excess * lengths[:, 1:-1] > _ROUNDING * (
                np.abs(values[:, 1:-2]) + np.abs(values[:, 2:-1])
            )
            found = np.minimum(found, np.where(jumps, np.abs(offsets[:, 1:-2]), np.inf).min(axis=1))
    return found
