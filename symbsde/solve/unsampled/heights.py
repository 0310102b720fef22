"""How far a function stands out, at some points, from its own values on lines through them.

The value at a point is compared with the cubic through the four nearest of eight even nodes. A smooth function,
a kink and a jump all miss that cubic by less than the nodes' largest fourth difference. Only a feature that
lies between the two middle nodes misses it by more, and the excess is its *height*.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.unsampled.law import Law
from symbsde.solve.unsampled.search import Subject

_PLACES = np.append(0.0, np.arange(8) - 3.5)[:, None]  # the point itself and then the nodes, in spacings
_CUBIC = np.array([0, 0, -1, 9, 9, -1, 0, 0]) / 16
_ROUNDING = 1e-11  # of the function's size on the line


def heights(law: Law, subject: Subject, scores: Array, spacing: float, lines: int, by_clocks: bool) -> Array:
    """(entry, point), with their signs: the least on so many random lines.

    One line may cut a corner, and so see a narrow feature where there is none. The lines follow the noise, with
    a `spacing` in standard deviations; or else the clocks, with one in units of T.
    """
    found = _on_a_line(law, subject, scores, spacing, by_clocks)
    for _ in range(0 if by_clocks else lines - 1):
        if not (left := found.any(axis=0)).any():
            break
        again = _on_a_line(law, subject, scores[:, left], spacing, by_clocks)
        found[:, left] = np.median([found[:, left], again, np.zeros(again.shape)], axis=0)
    return found


def _on_a_line(law: Law, subject: Subject, scores: Array, spacing: float, by_clocks: bool) -> Array:
    scope, count, size = subject.scope, scores.shape[1], len(_PLACES) * scores.shape[1]
    t = law.time(scope, scores)
    mean, deviation, travel = (part[:, None] for part in law.moments(scope, t))
    direction = np.zeros(scores.shape) if by_clocks else law.normal_scores(scope, count)
    moved = scores[:, None] + spacing * _PLACES * direction[:, None]
    w = mean + deviation * moved[scope.of_states]
    if by_clocks:
        w += spacing * _PLACES * travel
    arguments = law.arguments(
        scope, np.resize(t, size), w.reshape(scope.states, size), moved.reshape(-1, size)
    )
    entries = subject.formulas(*arguments, law.problem.parameters).values()
    values = np.array([np.broadcast_to(entry, size) for entry in entries]).reshape(-1, len(_PLACES), count)
    miss, nodes = values[:, 0] - _CUBIC @ values[:, 1:], values[:, 1:]
    explained = np.abs(np.diff(nodes, 4, axis=1)).max(axis=1) + _ROUNDING * np.abs(values).max(axis=1)
    found: Array = np.nan_to_num(np.sign(miss) * np.maximum(np.abs(miss) - explained, 0.0))
    return found
