"""The questions that a solver asks of every feature. Each default is the answer of one that has no effect."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array, Function, Prescribed
from symbsde.interface.intervals import Interval
from symbsde.solve.coordinates import Coordinates
from symbsde.solve.needs import Need
from symbsde.solve.regularity import SMOOTH, Regularity
from symbsde.solve.schedule import Event
from symbsde.solve.values import Values


class Step(NamedTuple):
    """Of some paths from `t`, over a time `h`, were no feature to act. Arrays are (axis, path)."""

    coordinates: Coordinates
    t: float
    h: float
    before: Array  # in working coordinates
    after: Array
    variance: Array
    random: "np.random.Generator"


class Feature:
    """Points are in the declared coordinates, with their components first. A time may be one for each."""

    need: Need
    prescribed: Sequence[Prescribed] = ()  # the values that it may give to Y
    events: Sequence[Event] = ()
    bounds_y = False  # whether it can hold Y at a value where X is alive
    adds_to_y = False  # whether it can change Y by any amount, as a coupon does

    def regularity(self, on_breakpoints: bool, contact_placed: bool) -> Regularity:
        """Given whether the equation's singularities lie on nodes, and a contact is placed in its cell."""
        return SMOOTH

    def check(self, x: Array) -> None:
        """Refuse a contract that contradicts itself at these points."""

    def confine(self, x: Array, t: Any = 0.0) -> Array:
        """The nearest points at which X is still alive."""
        return x

    def stops(self, x: Any, t: Any = 0.0) -> Any:
        """Whether X is stopped at each point."""
        return False

    def alive_near(self, x: Array, low: Array, high: Array) -> Array:
        """A point near x, between `low` and `high`, at which X is not stopped."""
        return x

    def at_maturity(self, T: np.float64, x: Any, terminal: Any) -> Any:
        return terminal

    def in_time(self, t: Any, x: Any) -> list[Any]:
        """Whatever of it holds at every time, and so may have a pulse. `t` and `x` may be Intervals."""
        return [value for source in self.prescribed for value in source.value.entries(t, x).values()]

    def holding(self, x: Array, y: float, error: float) -> Function | None:
        """The value at which it holds Y at time 0, if it does."""
        return None

    def least_size(self, t: Interval, x: Any) -> Any:
        """How large it may force u to be. The states may be Intervals."""
        return 0.0

    def overrule(self, t: Array, x: Array, values: Values, parameters: Sequence[int]) -> None:
        """Put its exact values in place of computed ones, wherever it binds."""

    def reaction(self, t: float, x: Array, y: Array, shortfall: Array, error: Any) -> Any:
        """Along paths: how much of Y's unexplained fall over the step from t is its doing.

        Y is known to within `error`.
        """
        return 0.0

    def lift(self, t: float, x: Array, y: Array) -> Any:
        """Along paths: by how much more than y it holds Y just before a time at which it may change."""
        return 0.0

    def reflect(self, step: Step) -> Step:
        """With `after` where X is sent instead."""
        return step

    def earned(self, free: Step, reflected: Step, y: Array) -> Any:
        """What Y gains by that."""
        return 0.0

    def absorb(self, step: Step, x: Array) -> Array:
        """Where paths are after a step that would end at `x`."""
        return x


def prescribe(
    source: Prescribed, chosen: Array, t: Array, x: Array, values: Values, parameters: Sequence[int]
) -> None:
    """Replace the chosen points' values, and such derivatives as were asked for, at a fixed x."""
    if not chosen.any():
        return
    t, x = t[chosen], x[:, chosen]
    values.value[..., chosen] = source.value(t, x)
    if values.gradient.size:
        values.gradient[..., chosen] = source.gradient(t, x)
    if values.hessian.size and source.hessian:
        values.hessian[..., chosen] = source.hessian(t, x)
    if parameters:
        values.sensitivities[:, chosen] = source.by_parameter(t, x)[list(parameters)]
