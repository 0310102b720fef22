"""Add to a surface's error the payments that are too narrow for its nodes.

A payment that is too light to matter at the start still has its full height on its own date. A point that
is read close to it, shortly before that date, would lack it on every level.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.interpolant import Interpolant, Reading, Refinement
from symbsde.solve.narrow.features import SAFETY, MissedPayment, NarrowFeatures

_TOO_NARROW = "a payment beside that point is narrower than the solve's cells; read further from it"


class WithNarrowPayments:
    """An Interpolant that has the values of `inner`, and errors that also count the missed payments.

    `locate(t, x)` gives the chart's coordinates. `nodes` are the last level's, in those coordinates.
    """

    def __init__(
        self, inner: Interpolant, features: NarrowFeatures, nodes: Sequence[Array],
        locate: Callable[[Array, Array], Any],
    ) -> None:  # fmt: skip
        self._inner, self.region = inner, inner.region
        self._features, self._nodes, self._locate = features, nodes, locate

    @functools.cached_property
    def _payments(self) -> list[MissedPayment]:
        return list(self._features.missed_payments(self._nodes))

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        if not self._payments:
            return self._inner.at(t, x, order, refinement)
        q = np.array(self._locate(t, x))
        effect, slope, curvature = SAFETY * np.sum(
            [self._effect(one, t, q) for one in self._payments], axis=0
        )
        if refinement:
            # What was missed counts on finer levels too, so they cannot help where it is the greater part.
            first = self._inner.at(t, x, order)
            tolerance = refinement.budget.options.tolerance(first.values.value)
            if np.atleast_2d(effect > np.maximum(first.errors.value, tolerance)).any(axis=0).all():
                refinement.budget.shortfall = _TOO_NARROW
                first.values.value = np.nan * first.values.value
                return first
        reading = self._inner.at(t, x, order, refinement)
        reading.errors.value = reading.errors.value + effect
        if order:
            reading.errors.gradient = (
                reading.errors.gradient + slope / self._features.chart.spread_of_states[:, None]
            )
        if order > 1:
            spreads = self._features.chart.spread_of_states
            reading.errors.hessian = (
                reading.errors.hessian + curvature / np.outer(spreads, spreads)[..., None]
            )
        return reading

    def _effect(self, payment: MissedPayment, t: Array, q: Array) -> Array:
        """Bound what the payment adds to u at each point (t, q), and to two derivatives by a spread.

        Each witness is a point mass, which diffuses from the next of the payment's dates back to t.
        """
        chart, axes, horizon = self._features.chart, payment.axes, self._features.chart.memory
        following = np.searchsorted(payment.dates, t)
        elapsed = (np.append(payment.dates, horizon)[following] - t).clip(0.0) / horizon
        # The drift may still carry a point this far towards a witness.
        carried = np.outer(np.ptp(chart.path[axes], axis=1), 1 - t / horizon)
        bounds = np.zeros((3, len(t)))
        for place, mass in zip(payment.places.T, payment.masses, strict=True):
            gaps = (np.abs(q[axes] - place[:, None]) - carried) / chart.spread[axes, None]
            density, width = chart.highest_gaussian(axes, gaps.max(axis=0).clip(0.0), elapsed)
            bounds += mass * density / width ** np.arange(3)[:, None]
        bounds[0] = np.fmin(bounds[0], payment.height)
        return np.where(following < len(payment.dates), bounds, 0.0)
