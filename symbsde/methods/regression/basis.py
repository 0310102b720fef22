"""The functions of which a fit is made, at one time.

They are 1, each working coordinate and its square, each terminal value, and cubic splines in the sums through
which the data depend on the states: the model's own, and the direction in which each component slopes most.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.regression.sample import Step
from symbsde.solve.dynamics import Dynamics

_KNOTS = np.array([0.02, 0.12, 0.3, 0.5, 0.7, 0.88, 0.98])  # quantiles
_FARTHEST = 12.0  # spreads
_MOST_RIDGES, _MOST_SQUARED, _MOST_PRODUCTS = 6, 40, 8  # and states, up to which those are in the basis


class Basis:
    def __init__(self, dynamics: Dynamics, step: Step, directions: Array) -> None:
        """Scaled to that step's paths. `directions` are (ridge, axis), in w."""
        self._dynamics, self._directions, d = dynamics, directions, len(step.w)
        self._centre = step.w.mean(axis=1, keepdims=True)
        self._spread = step.w.std(axis=1, keepdims=True) + 1e-300
        ridges, _ = self._ridges(step)
        self._knots = np.quantile(ridges, _KNOTS, axis=1).T[..., None]
        self._widths = np.ptp(self._knots, axis=1) + 1e-300
        self._pairs = (
            np.triu_indices(d) if d <= _MOST_PRODUCTS else (np.arange(d * (d <= _MOST_SQUARED)),) * 2
        )

    def _in_w(self, step: Step, gradient: Array) -> Array:
        found: Array = gradient / self._dynamics.coordinates.derivatives(step.x)[0]
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def _ridges(self, step: Step) -> tuple[Array, Array]:
        """And their gradients, as (ridge, axis, path)."""
        functions = self._dynamics.problem.functions
        t = np.float64(step.t)
        room = _MOST_RIDGES - len(self._directions)
        assert functions.ridges and functions.ridges_dx
        own = np.nan_to_num(functions.ridges(t, step.x)[:room], posinf=0.0, neginf=0.0)
        slopes = np.broadcast_to(self._directions[..., None], (len(self._directions), *step.w.shape))
        return np.vstack([own, self._directions @ step.w]), np.vstack(
            [self._in_w(step, functions.ridges_dx(t, step.x)[:room]), slopes]
        )

    def at(self, step: Step) -> "BasisValues":
        functions, T = self._dynamics.problem.functions, np.float64(self._dynamics.problem.T)
        ridges, gradients = self._ridges(step)
        # A coarser run may put a state that has little noise far from where the fit's paths had it.
        standard = ((step.w - self._centre) / self._spread).clip(-_FARTHEST, _FARTHEST)
        ridges = ridges.clip(
            self._knots[:, 0] - _FARTHEST * self._widths, self._knots[:, -1] + _FARTHEST * self._widths
        )
        # Natural splines: straight beyond the first and last knots, where few paths hold them.
        beyond = (np.maximum(ridges[:, None] - self._knots, 0.0)) / self._widths[:, None]
        gaps = (self._knots[:, -1:] - self._knots[:, :-1]) / self._widths[:, None] + 1e-9
        splines, slopes = (
            (power[:, :-1] - power[:, -1:]) / gaps
            for power in (beyond * beyond * beyond, 3 * beyond * beyond)
        )
        splines[:, :-1] -= splines[:, -1:]
        slopes[:, :-1] -= slopes[:, -1:]
        splines[:, -1], slopes[:, -1] = (ridges - self._knots[:, 0]) / self._widths, 1.0
        terminal = functions.terminal(T, step.x)
        values = [
            np.ones((1, ridges.shape[1])),
            standard,
            standard[self._pairs[0]] * standard[self._pairs[1]],
            terminal,
            *splines,
        ]
        through = np.vstack([self._in_w(step, functions.terminal_dx(T, step.x)), gradients])
        return BasisValues(
            np.vstack(values), standard, self._spread, self._pairs, through, slopes / self._widths[:, None]
        )


class BasisValues:
    """The basis on some paths. `values` are (term, path)."""

    def __init__(
        self,
        values: Array,
        standard: Array,
        spread: Array,
        pairs: tuple[Array, ...],
        through: Array,
        slopes: Array,
    ) -> None:
        """`through` are the gradients of the terminal values and of the ridges, and `slopes` the splines'."""
        self.values, self._standard, self._spread, self._pairs = values, standard, spread, pairs
        self._through, self._slopes = through, slopes

    def along(self, shock: Array) -> Array:
        """Each term's derivative in that direction."""
        (i, j), moved, own = self._pairs, shock / self._spread, np.einsum("rip,ip->rp", self._through, shock)
        terminals = len(own) - len(self._slopes)
        products = self._standard[i] * moved[j] + self._standard[j] * moved[i]
        return np.vstack(
            [0 * moved[:1], moved, products, own[:terminals], *(self._slopes * own[terminals:, None])]
        )

    def gradient(self, coefficients: Array) -> Array:
        """(component, axis, path), from (component, term)."""
        (i, j), d, n = self._pairs, len(self._standard), len(coefficients)
        _, linear, paired, by_terminal, by_spline = np.split(
            coefficients, np.cumsum([1, d, len(i), n]), axis=1
        )
        quadratic = np.zeros((n, d, d))
        quadratic[:, i, j] = paired
        found = (linear[..., None] + (quadratic + quadratic.swapaxes(1, 2)) @ self._standard) / self._spread
        by_ridge = np.einsum("krs,rsp->krp", by_spline.reshape(n, *self._slopes.shape[:2]), self._slopes)
        weights = np.concatenate(
            [np.broadcast_to(by_terminal[..., None], (n, n, found.shape[-1])), by_ridge], axis=1
        )
        return np.asarray(found + np.einsum("krp,rip->kip", weights, self._through))
