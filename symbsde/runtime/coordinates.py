"""Working coordinates: x = low + exp(w) on a logarithmic axis, and x = w on any other.

Arrays of points have their components first.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.runtime.model import Array, dense
from symbsde.runtime.problem import Problem

Noise = dict[tuple, Any]  # the non-zero entries of a diffusion matrix


class Coordinates:
    def __init__(self, problem: Problem, log_axes: Sequence[int]) -> None:
        self.problem = problem
        self.is_log = [i in log_axes for i in range(problem.d)]
        self._low, self._high = problem.low.tolist(), problem.high.tolist()
        self._bounded = [i for i in range(problem.d) if self._low[i] > -np.inf or self._high[i] < np.inf]
        self.start = self.working(problem.x0)

    def working(self, x: Array) -> Array:
        w = np.array(x, dtype=float)
        for i in self._bounded:
            if self.is_log[i]:
                w[i] = np.log(np.maximum(w[i] - self._low[i], 0.0))
        return w

    def state(self, i: int, w: Any) -> Any:
        if self.is_log[i]:
            return self._low[i] + np.exp(w)
        return np.minimum(np.maximum(w, self._low[i]), self._high[i]) if i in self._bounded else w

    def declared(self, w: Array) -> Array:
        x = w.copy() if self._bounded else w
        for i in self._bounded:
            x[i] = self.state(i, w[i])
        return x

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The first and second derivatives of each w by its x."""
        first, second = np.ones(x.shape), np.zeros(x.shape)
        for i in self._bounded:
            if self.is_log[i]:
                first[i] = 1 / (x[i] - self._low[i])
                second[i] = -(first[i] ** 2)
        return first, second

    def coefficients(self, t: Any, x: Array) -> tuple[Array, Noise]:
        """The drift and diffusion of w at the declared points `x`, by Ito's formula."""
        problem = self.problem
        drift = dense(problem.entries("drift", t, x), (problem.d,), x.shape[1:])
        noise = problem.entries("diffusion", t, x)
        scales = {i: 1 / (x[i] - self._low[i]) for i in self._bounded if self.is_log[i]}
        for i, scale in scales.items():
            drift[i] *= scale
        for (i, j), entry in noise.items():
            if i in scales:
                noise[i, j] = entry = entry * scales[i]
                drift[i] -= 0.5 * entry * entry
        return drift, noise

    def reversion(self, t: Any, x: Array) -> Array:
        """How the drift of each w changes with that w, leaving Ito's term aside."""
        problem = self.problem
        rates = problem.evaluate("reversion", (problem.d,), t, x)
        if any(self.is_log):
            for (i,), drift in problem.entries("drift", t, x).items():
                if self.is_log[i]:
                    rates[i] -= drift / (x[i] - self._low[i])
        return rates
