"""How far a function stands out, at some points, from its own values on lines through them.

The value at a point is compared with a cubic through even nodes on a line. What it misses the cubic by,
beyond what the nodes' fourth differences explain, is its *height*. That is 0 for a smooth function, and for a
kink or a jump that the nodes show.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.unsampled.law import RoughLaw
from symbsde.solve.unsampled.splitting import ModelFunction

# Across a point: the point itself and then the nodes, in spacings; and the cubic through the middle four.
_ACROSS = np.append(0.0, np.arange(8) - 3.5)[:, None]
_BETWEEN = np.array([0, 0, -1, 9, 9, -1, 0, 0]) / 16
# Towards the centre of the law: shares of the point's scores, and the cubic through the first four nodes.
_INWARDS = np.array([1.0, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3])[:, None]
_BEYOND = np.array([10, -20, 15, -4, 0, 0])
_BEYOND_MISSES = 10.0  # fourth differences: twice what that cubic misses a quartic by
_ROUNDING = 1e-11  # of the function's size on the line


def across_the_noise(
    law: RoughLaw, function: ModelFunction, scores: Array, spacing: float, lines: int
) -> Array:
    """The signed heights, by (entry, point), of features narrower than `spacing` standard deviations.

    The lines have random directions. One may cut a corner, and see a narrow feature where there is none. So
    the least height on several `lines` counts.
    """

    def on_a_line(scores: Array) -> Array:
        direction = law.normal_scores(function.inputs, scores.shape[1])
        moved = spacing * _ACROSS * direction[:, None]
        moved += scores[:, None]
        return _unexplained(_values(law, function, scores, moved), _BETWEEN)

    found = on_a_line(scores)
    for _ in range(lines - 1):
        if (left := found.any(axis=0)).any():
            again = on_a_line(scores[:, left])
            found[:, left] = np.median([found[:, left], again, np.zeros(again.shape)], axis=0)
    return found


def along_the_drift(law: RoughLaw, function: ModelFunction, scores: Array, spacing: float) -> Array:
    """The heights of features that the drifting states pass within the time `spacing` times T."""
    unmoved = np.repeat(scores[:, None], len(_ACROSS), axis=1)
    return _unexplained(_values(law, function, scores, unmoved, spacing * _ACROSS), _BETWEEN)


def beyond_the_centre(law: RoughLaw, function: ModelFunction, scores: Array) -> Array:
    """The heights of what begins only as far out as the point, such as a payment in a distant corner."""
    moved = np.repeat(scores[:, None], len(_INWARDS), axis=1)
    moved[function.inputs.of_states] *= _INWARDS
    return _unexplained(_values(law, function, scores, moved), _BEYOND, _BEYOND_MISSES)


def _values(
    law: RoughLaw, function: ModelFunction, scores: Array, moved: Array, elapsed: Array | None = None
) -> Array:
    """The function by (entry, place on the line, point), at the points' own times and the `moved` scores.

    The drifting states are moved on as far as they go in the time `elapsed` times T.
    """
    inputs, shape, size = function.inputs, moved.shape[1:], moved[0].size
    t = law.time(inputs, scores)
    mean, deviation, travel = (part[:, None] for part in law.moments(inputs, t))
    w = deviation * moved[inputs.of_states]
    w += mean if elapsed is None else mean + elapsed * travel
    arguments = law.arguments(inputs, np.resize(t, size), w.reshape(-1, size), moved.reshape(-1, size))
    entries = function.formulas(*arguments, law.problem.parameters).values()
    return np.array([np.broadcast_to(entry, size) for entry in entries]).reshape(-1, *shape)


def _unexplained(values: Array, cubic: Array, differences: float = 1.0) -> Array:
    """What the `cubic` misses the first place by, beyond so many of the nodes' largest fourth difference."""
    miss, nodes = values[:, 0] - cubic @ values[:, 1:], values[:, 1:]
    explained = differences * np.abs(np.diff(nodes, 4, axis=1)).max(axis=1)
    excess = np.abs(miss) - explained - _ROUNDING * np.abs(values).max(axis=1)
    # The cubic of a function that oscillates between the nodes may be far from all of them.
    excess = np.minimum(excess, np.abs(values[:, :1] - nodes).max(axis=1))
    found: Array = np.nan_to_num(np.sign(miss) * np.maximum(excess, 0.0))
    return found
