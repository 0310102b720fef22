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
        reading = self._inner.at(t, x, order, refinement)
        for payment in self._payments:
            effect, slope = self._effect(payment, t, np.array(self._locate(t, x)))
            reading.errors.value = reading.errors.value + SAFETY * effect
            if order:
                by_states = SAFETY * slope / self._features.chart.spread_of_states[:, None]
                reading.errors.gradient = reading.errors.gradient + by_states
        return reading

    def _effect(self, payment: MissedPayment, t: Array, q: Array) -> tuple[Array, Array]:
        """Bound what the payment adds to u at each point (t, q), and to u's change over one spread.

        Each witness is a point mass, which diffuses from the next of the payment's dates back to t.
        """
        chart, axes, horizon = self._features.chart, payment.axes, self._features.chart.memory
        following = np.searchsorted(payment.dates, t)
        elapsed = (np.append(payment.dates, horizon)[following] - t).clip(0.0) / horizon
        # The drift may still carry a point this far towards a witness.
        carried = np.outer(np.ptp(chart.path[axes], axis=1), 1 - t / horizon)
        total, slope = np.zeros((2, len(t)))
        for place, mass in zip(payment.places.T, payment.masses, strict=True):
            gaps = (np.abs(q[axes] - place[:, None]) - carried) / chart.spread[axes, None]
            density, width = chart.highest_gaussian(axes, gaps.max(axis=0).clip(0.0), elapsed)
            total, slope = total + mass * density, slope + mass * density / width
        is_ahead = following < len(payment.dates)
        return np.where(is_ahead, np.fmin(total, payment.height), 0.0), np.where(is_ahead, slope, 0.0)
