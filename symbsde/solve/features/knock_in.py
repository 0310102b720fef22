"""Barriers that stop some components of Y, while X and the other components go on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.model import Model
from symbsde.solve.features.barriers import Barriers
from symbsde.solve.features.feature import Feature
from symbsde.solve.values import Values


class KnockIn(Feature):
    """On and beyond the barriers, the `knocked` components are their rebates, which may use the others.

    The rebate of a component that goes on is its own y. The rebates' derivatives are by x and then by y.
    """

    def __init__(self, model: Model, barriers: Barriers) -> None:
        """`barriers` give the levels. They are no feature of the problem, since X is not stopped."""
        self.barriers, self.need, self._rebate = barriers, barriers.need, barriers.prescribed[0]
        self.knocked = np.array([entry is not None for entry in model.declaration["rebate"]])

    def touches(self, x: Any, t: Any = 0.0) -> Any:
        """Return whether each point is on or beyond a barrier."""
        return self.barriers.stops(x, t)

    def in_time(self, t: Any, x: Any) -> list[Any]:
        return self.barriers.in_time(t, x, 1.0 + np.arange(len(self.knocked)))

    def at_maturity(self, T: np.float64, x: Any, terminal: Any) -> Any:
        return np.where(self.touches(x, T), self._rebate.value(T, x, terminal), terminal)

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int]) -> None:
        self.follow(self.touches(x, t), t, x, values)

    def follow(self, chosen: Array, t: Array, x: Array, values: Values) -> None:
        """Put the rebates in at the chosen points, and any derivatives in `values` by the chain rule."""
        if not chosen.any():
            return
        t, x, y, d = t[chosen], x[:, chosen], values.value[:, chosen], len(x)
        values.value[:, chosen] = self._rebate.value(t, x, y)
        if not values.gradient.size:
            return
        # The derivatives of (x, y) by x. No rebate uses a knocked component, which may be NaN here.
        gradient = np.where(self.knocked[:, None, None], 0.0, values.gradient[..., chosen])
        inner = np.concatenate([np.repeat(np.eye(d)[..., None], len(t), axis=2), gradient])
        slopes = self._rebate.gradient(t, x, y)
        values.gradient[..., chosen] = np.einsum("kap,aip->kip", slopes, inner)
        if values.hessian.size:
            hessian = np.where(self.knocked[:, None, None, None], 0.0, values.hessian[..., chosen])
            hessian = np.einsum("klp,lijp->kijp", slopes[:, d:], hessian)
            if self._rebate.hessian:
                hessian += np.einsum("kabp,aip,bjp->kijp", self._rebate.hessian(t, x, y), inner, inner)
            else:  # it is too large to have been generated
                hessian[self.knocked] = np.nan
            values.hessian[..., chosen] = hessian

    def slopes_by_y(self, t: Any, x: Array, y: Array) -> Array:
        """Return the rebates' derivatives, as (component, the component that it uses, point)."""
        return self._rebate.gradient(t, x, y)[:, len(x) :]
