"""How far a function stands out, at some points, from its own values on lines through them.

The value at a point is compared with a cubic through even nodes on a line. What it misses the cubic by,
beyond what the nodes' fourth differences explain, is its *height*. That is 0 for a smooth function, and for a
kink or a jump that the nodes show.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.unsampled.law import Law
from symbsde.solve.unsampled.search import Subject

# Across a point: the point itself and then the nodes, in spacings; and the cubic through the middle four.
_ACROSS = np.append(0.0, np.arange(8) - 3.5)[:, None]
_BETWEEN = np.array([0, 0, -1, 9, 9, -1, 0, 0]) / 16
# Towards the centre of the law: shares of the point's scores, and the cubic through the first four nodes.
_INWARDS = np.array([1.0, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3])[:, None]
_BEYOND = np.array([10, -20, 15, -4, 0, 0])
_BEYOND_MISSES = 10.0  # fourth differences: twice what that cubic misses a quartic by
_ROUNDING = 1e-11  # of the function's size on the line


def across_the_noise(law: Law, subject: Subject, scores: Array, spacing: float, lines: int) -> Array:
    """(entry, point), with their signs, of features narrower than `spacing` standard deviations.

    One line may cut a corner, and see a narrow feature where there is none. So the least of several counts.
    """

    def on_a_line(scores: Array) -> Array:
        direction = law.normal_scores(subject.scope, scores.shape[1])
        moved = scores[:, None] + spacing * _ACROSS * direction[:, None]
        return _unexplained(_values(law, subject, scores, moved), _BETWEEN)

    found = on_a_line(scores)
    for _ in range(lines - 1):
        if (left := found.any(axis=0)).any():
            again = on_a_line(scores[:, left])
            found[:, left] = np.median([found[:, left], again, np.zeros(again.shape)], axis=0)
    return found


def along_the_clocks(law: Law, subject: Subject, scores: Array, spacing: float) -> Array:
    """Likewise of features that states without noise pass within `spacing` times T."""
    unmoved = np.repeat(scores[:, None], len(_ACROSS), axis=1)
    return _unexplained(_values(law, subject, scores, unmoved, spacing * _ACROSS), _BETWEEN)


def beyond_the_centre(law: Law, subject: Subject, scores: Array) -> Array:
    """Likewise of what begins only as far out as the point, such as a payment in a distant corner."""
    moved = np.repeat(scores[:, None], len(_INWARDS), axis=1)
    moved[subject.scope.of_states] *= _INWARDS
    return _unexplained(_values(law, subject, scores, moved), _BEYOND, _BEYOND_MISSES)


def _values(law: Law, subject: Subject, scores: Array, moved: Array, elapsed: Array | float = 0.0) -> Array:
    """(entry, place, point), at the points' own times and the `moved` scores, with the clocks moved on."""
    scope, shape, size = subject.scope, moved.shape[1:], moved[0].size
    t = law.time(scope, scores)
    mean, deviation, travel = (part[:, None] for part in law.moments(scope, t))
    w = mean + deviation * moved[scope.of_states] + elapsed * travel
    arguments = law.arguments(scope, np.resize(t, size), w.reshape(-1, size), moved.reshape(-1, size))
    entries = subject.formulas(*arguments, law.problem.parameters).values()
    return np.array([np.broadcast_to(entry, size) for entry in entries]).reshape(-1, *shape)


def _unexplained(values: Array, cubic: Array, differences: float = 1.0) -> Array:
    miss, nodes = values[:, 0] - cubic @ values[:, 1:], values[:, 1:]
    explained = differences * np.abs(np.diff(nodes, 4, axis=1)).max(axis=1)
    excess = np.abs(miss) - explained - _ROUNDING * np.abs(values).max(axis=1)
    # The cubic of a function that oscillates between the nodes may be far from all of them.
    excess = np.minimum(excess, np.abs(values[:, :1] - nodes).max(axis=1))
    found: Array = np.nan_to_num(np.sign(miss) * np.maximum(excess, 0.0))
    return found
