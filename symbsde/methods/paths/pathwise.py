"""What the linearised equation pays on each path, less the fit's martingale.

With G the discount exp(int rate dt), a path that stops at time k with the reward g pays

    G_k g + int G source dt - sum G martingale.

The last term has no mean, whatever the fit. The better the fit, the less the whole varies from path to path.
"""

import functools
from typing import NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.paths.kernels.records import (
    LINEARISED_AT,
    MARTINGALE,
    OBSTACLE,
    RATE,
    SOURCE,
    UPPER_OBSTACLE,
    VALUE,
)
from symbsde.methods.paths.walker import Walked


def _running_sum(terms: Array) -> Array:
    """From 0. A loop over rows is several times faster than cumsum down the columns."""
    total = np.zeros((len(terms) + 1, terms.shape[1]))
    for k, term in enumerate(terms):
        np.add(total[k], term, out=total[k + 1])
    return total


class Stopped(NamedTuple):
    """What each path pays if the holder and the issuer stop as the fit says, and the time's number.

    In `low` and `high` one of them sees the future instead. Their means enclose the value of the problem with
    these dates (Rogers; Haugh and Kogan). In their second rows, that one has only every second date.
    """

    played: Array
    when: Array
    low: Array
    high: Array


class Pathwise:
    """Arrays are [time, path]."""

    def __init__(self, walked: Walked) -> None:
        self._walked, noted, half = walked, walked.noted, np.diff(walked.times)[:, None] / 2
        self.discount = np.exp(_running_sum(half * (noted[RATE, :-1] + noted[RATE, 1:])))
        earned = self.discount * noted[SOURCE]
        self._accrued = _running_sum(
            half * (earned[:-1] + earned[1:]) - (self.discount * noted[MARTINGALE])[:-1]
        )

    def stopped(self, every: int = 1) -> Stopped:
        """If only every so-manyth time is a date. Time 0 is none: Estimate.overruled sees to that."""
        walked, noted, last = self._walked, self._walked.noted, len(self._walked.times) - 1
        at_maturity = self._accrued[-1] + self.discount[-1] * walked.terminal
        dates = every * (1 + np.flatnonzero(walked.on_obstacles[every:-1:every]))
        if not len(dates):
            return Stopped(at_maturity, np.array(last), *[np.array([at_maturity] * 2)] * 2)
        accrued, discount, going_on = self._accrued[dates], self.discount[dates], noted[VALUE, dates]
        paths, date = np.arange(len(at_maturity)), np.arange(len(dates) + 1)[:, None]

        def side(obstacle: Array, stops: Array) -> tuple[Array, Array, Array]:
            paid = np.vstack([accrued + discount * obstacle, at_maturity])
            first = np.vstack([stops, paths >= 0]).argmax(axis=0)
            return paid, first, paid[first, paths]

        lower, upper = noted[OBSTACLE, dates], noted[UPPER_OBSTACLE, dates]
        to_holder, holder, exercised = side(lower, lower > going_on)
        if (upper == np.inf).all():  # the usual case, which is much cheaper: only the holder may stop
            high = np.maximum(at_maturity, [to_holder.max(axis=0), to_holder[1::2].max(axis=0)])
            return Stopped(exercised, np.append(dates, last)[holder], np.array([exercised] * 2), high)
        by_issuer, issuer, cancelled = side(upper, upper < going_on)
        seen = [True, date % 2 == 1]
        return Stopped(
            np.where(holder <= issuer, exercised, cancelled),
            np.append(dates, last)[np.minimum(holder, issuer)],
            np.minimum(
                exercised, [by_issuer.min(axis=0, where=on & (date < holder), initial=np.inf) for on in seen]
            ),
            np.maximum(
                cancelled, [to_holder.max(axis=0, where=on & (date < issuer), initial=-np.inf) for on in seen]
            ),
        )

    @functools.cached_property
    def on_all_dates(self) -> Stopped:
        return self.stopped()

    @property
    def played(self) -> Array:
        return self.on_all_dates.played

    @property
    def first_hedge(self) -> Array:
        """The martingale over the first step, which has been taken from what the paths pay."""
        hedge: Array = self._walked.noted[MARTINGALE, 0]
        return hedge

    @property
    def alive(self) -> Array:
        alive: Array = np.arange(len(self.discount))[:, None] < self.on_all_dates.when
        return alive

    @functools.cached_property
    def residual(self) -> Array:
        """What the path pays from each time on, less the y at which the driver was linearised; discounted."""
        rest = self.played - self._accrued - self.discount * self._walked.noted[LINEARISED_AT]
        return np.where(self.alive, rest, 0.0)

    def unhedged(self, mean: float) -> Array:
        """Its mean bounds E int G |Z - z|^2 dt, where z is the fit's.

        With G^2 for G, that integral from time k on is at most the residual's mean square. Sum by parts.
        """
        weights = np.maximum(np.diff(1 / self.discount, axis=0), 0.0)
        found: Array = (self.played - mean) ** 2 + np.nansum(weights * self.residual[1:] ** 2, axis=0)
        return found
