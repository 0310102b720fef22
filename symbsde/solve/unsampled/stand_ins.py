"""Run a generated function on stand-ins for its arguments, to find its ridges (see ridges.py).

Each operation gives the stand-in for its result. One that fits none of them raises `NotShown`.
"""

import abc
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symbsde.interface.functions import Array, Parameters
from symbsde.interface.intervals import Interval
from symbsde.interface.pieces import Pieces
from symbsde.solve.dynamics import SEED
from symbsde.solve.problem import Problem
from symbsde.solve.unsampled.indicators import LOW_POWERS, TracedInterval
from symbsde.solve.unsampled.law import PATHS, RoughLaw
from symbsde.solve.unsampled.ridges import NotShown, Ridge, short_cells
from symbsde.solve.unsampled.splitting import ModelFunction
from symbsde.solve.unsampled.worth import TALL_SPREADS

# The law's points are also taken this many times as far out. In any direction they then pass six deviations.
_INFLATION = 2.0
# A log-normal state with a deviation of 1.2 has about these two ratios, and no search is made for a state.
_STEEP_RATIO = math.exp(16.0)  # of a factor's largest value to its least, on the inflated points
_MOST_GROWTH = 50.0  # of the function's range on the inflated points to that on the law's own
_ALIKE = 4.0  # the largest ratio between the deviations of two terms of a Max
# A wave must be nearly linear at this multiple of its frequency too, so that a sparse grid's nodes follow it.
_WAVE_MARGIN = 2.0
_STRAIGHT = 1e-10  # of its range: a base that bends less than this is linear in the scores
_TRIED_RATES = 17  # in Chernoff's bound
_SWITCHES = ("maximum", "minimum", "absolute", "greater")


def is_polynomial(problem: Problem, function: ModelFunction) -> bool:
    """Whether it is made of sums, products and low powers of x, y and z, with any factors in time."""
    model, any_argument = problem.model, _Polynomial()
    y = [any_argument] * model.n if model.shape else any_argument
    arguments = [any_argument] * model.d, y, [any_argument] * model.controls
    try:
        function.formulas(_OfTime(), *arguments, _with_tables(problem.parameters))
    except NotShown:
        return False
    return True


def chance_of_rarest_piece(
    law: RoughLaw, function: ModelFunction, most_kinks: float, is_negligible: Callable[[float], bool]
) -> float:
    """It is 1 for a smooth function of ridges, and 0 if the function may hide a feature from any sample.

    It is 0 too if some ridge has more than `most_kinks`, or is steep with a chance that is not negligible.
    """
    inputs, parameters, ridges, count = function.inputs, law.problem.parameters, list[Ridge](), 0
    if inputs.states and inputs.dates is None and law.is_drifting.any():  # the steps may pass over a piece
        return 0.0
    scores = law.sampled_scores(inputs, PATHS, np.random.default_rng(SEED))
    points = law.at(inputs, np.hstack([scores, _INFLATION * scores]))
    lowest, highest = law.within_reach(inputs)

    def stand_in(values: Array | None, low: Array, high: Array) -> Any:
        nonlocal count
        if values is None or values.ndim > 1:
            return None if values is None else list(map(stand_in, values, low, high))
        count += 1
        return _Monotone(values, Interval(low[0], high[0]), ridges, rising=1 << count, falling=0)

    t = points.t[0] if len(points.t) == 1 else _OfTime()
    x, y, z = map(stand_in, points[1:], lowest[1:], highest[1:])
    try:
        function.formulas(t, x, y, z, _with_tables(parameters))
    except NotShown:
        return 0.0
    if steep := sum(ridge.chance_of_steep_cells() for ridge in ridges):
        # The bound is for normal scores, which a mixture over times is not.
        is_normal = law.problem.structure.constant_coefficients and len(points.t) == 1
        if not (steep < 1 and is_normal and is_negligible(steep)):
            return 0.0
    for values in function.formulas(*points, parameters).values():
        if np.size(values) > 1 and not np.ptp(values) <= _MOST_GROWTH * np.ptp(values[:PATHS]):
            return 0.0
    return min((ridge.chance_of_rarest_piece(most_kinks) for ridge in ridges), default=1.0)


class _StandIn(NDArrayOperatorsMixin):
    """A value that is not a constant. It is `bent_along` some ridges, and smooth in every other way."""

    bent_along: frozenset[Ridge] = frozenset()
    is_steep = False

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> Any:
        return _apply(ufunc, operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        """np.where."""
        holds, then, otherwise = arguments
        if not isinstance(holds, _StandIn):
            return then if holds else otherwise
        if isinstance(holds, _OfRidge):
            if found := _on_one_ridge(function, arguments):
                return found
            holds = _OfRidge(holds.ridge, function(holds.cells, 1.0, 0.0), is_broken_line=True)
        return holds * then + (1.0 - holds) * otherwise


class _OfTime(_StandIn):
    """A function of the time alone. Its own features are sought by solve/time_features.py."""


class _Polynomial(_StandIn):
    """One in ridges and in functions of them. No term is bent along two, which would make a corner."""

    def __init__(self, bent_along: frozenset[Ridge] = frozenset()) -> None:
        self.bent_along = bent_along


class _OfRidge(_StandIn):
    """A function of one ridge, on its cells. A broken line is linear but for its kinks and jumps."""

    def __init__(self, ridge: Ridge, cells: TracedInterval, is_broken_line: bool) -> None:
        self.ridge, self.cells, self.is_broken_line = ridge, cells, is_broken_line
        self.bent_along = frozenset([ridge])


class _Candidate(_StandIn, abc.ABC):
    """What may serve as a ridge: its `values` at the points, and its `bounds` within the reach of a search.

    `arguments` has a bit for each one that it depends on. `ridges` are those that the run has met so far.
    """

    def __init__(self, values: Array, bounds: Interval, ridges: list[Ridge], arguments: int) -> None:
        self.values, self.bounds, self.ridges, self.arguments = values, bounds, ridges, arguments

    @abc.abstractmethod
    def edges(self, low: float, high: float) -> Array:
        """Of short cells that cover these values."""

    def chance_between(self, low: float, high: float) -> float:
        """A bound on that of a value between these two, if the scores are normal."""
        return 1.0

    def along(self, ridge: Ridge) -> _OfRidge | None:
        cells = ridge.on_cells(self.values, self.arguments)
        return None if cells is None else _OfRidge(ridge, cells, is_broken_line=True)

    def as_a_ridge(self) -> _OfRidge:
        """One that has been met, or else a new one that is unlike all of those."""
        for ridge in self.ridges:
            if found := self.along(ridge):
                return found
        edges = self.edges(min(self.bounds.low, self.values.min()), max(self.bounds.high, self.values.max()))
        new = Ridge(self.values, edges, self.arguments, self.chance_between)
        if any(map(new.is_like, self.ridges)) or not (found := self.along(new)):
            raise NotShown
        self.ridges.append(new)
        return found


class _Monotone(_Candidate):
    """`rising` and `falling` have a bit for each argument with which it does so."""

    def __init__(
        self, values: Array, bounds: Interval, ridges: list[Ridge], rising: int, falling: int
    ) -> None:
        super().__init__(values, bounds, ridges, rising | falling)
        self.rising, self.falling = rising, falling

    def edges(self, low: float, high: float) -> Array:
        return short_cells(low, high, self.values[:PATHS].std())

    def mapped(self, values: Array, bounds: Interval, rises: bool) -> "_Monotone":
        """A rising or a falling function of it."""
        signs = (self.rising, self.falling) if rises else (self.falling, self.rising)
        return type(self)(values, bounds, self.ridges, *signs)

    def joined(self, other: "_Monotone", values: Array, bounds: Interval) -> "_Monotone | None":
        """A function that rises with both, unless they pull some argument two ways."""
        rising, falling = self.rising | other.rising, self.falling | other.falling
        return None if rising & falling else _Monotone(values, bounds, self.ridges, rising, falling)

    def as_a_factor(self) -> "_Monotone":
        """The same, which has one sign. If it is steep, only a root, a logarithm or a factor may follow."""
        least, most = sorted([abs(self.values.min()), abs(self.values.max())])
        if not 0 < least <= most < math.inf:
            raise NotShown
        self.is_steep = most > _STEEP_RATIO * least
        return self


class _Extreme(_Monotone):
    """A Max or a Min of monotone quantities, such as a worst-of, or a monotone function of one.

    Its own kinks lie on no line. So it takes no part in sums and products, where those of two might cancel.
    """


class _Squares(_Candidate):
    """A `constant` plus squares, whose `weights` have one sign. `bases` are the values that are squared."""

    def __init__(
        self, whole: tuple[Any, ...], constant: float, weights: list[float], bases: list[Array]
    ) -> None:
        """`whole` has the arguments of a _Candidate."""
        super().__init__(*whole)
        self.constant, self.weights, self.bases = constant, weights, bases

    @functools.cached_property
    def _variances(self) -> Array:
        """Of the weighted bases along their principal axes, in rising order."""
        scaled = np.sqrt(np.abs(self.weights))[:, None] * [base[:PATHS] for base in self.bases]
        if not np.isfinite(covariance := np.atleast_2d(np.cov(scaled))).all():
            raise NotShown
        return np.asarray(np.linalg.eigvalsh(covariance).clip(0.0))

    def chance_between(self, low: float, high: float) -> float:
        """By Chernoff's bound, P(R^2 < c) <= exp(s c) E exp(-s R^2) for any s > 0.

        If the bases are normal, that mean is at most the product of (1 + 2 s variance)^(-1/2).
        """
        bases = np.array(self.bases)
        bends = np.ptp(bases[:, PATHS:] - _INFLATION * bases[:, :PATHS], axis=1)
        if not (bends <= _STRAIGHT * np.ptp(bases, axis=1)).all():
            return 1.0
        c = max(high - self.constant, self.constant - low)
        s = np.linspace(0.0, len(bases) / (2 * c), _TRIED_RATES)  # the best is below the last of these
        logarithms = s * c - np.log1p(2 * np.outer(s, self._variances)).sum(axis=1) / 2
        return max(math.exp(logarithms.min()), sys.float_info.min)

    def edges(self, low: float, high: float) -> Array:
        """They are even in the radius, which one deviation changes most along the bases' principal axis."""
        radius = math.sqrt(max(high - self.constant, self.constant - low))
        # A sample of k independent bases overstates that deviation by this factor (Marchenko and Pastur).
        overstated = 1 + math.sqrt(len(self.bases) / PATHS)
        squares = short_cells(0.0, radius, math.sqrt(self._variances[-1]) / overstated) ** 2
        return np.sort(self.constant + np.sign(self.weights[0]) * squares)


class _Table:
    """A table, which may be read at the time alone."""

    def __init__(self, table: Pieces) -> None:
        self._table = table

    def __call__(self, *arguments: Any) -> Any:
        return self.derivative(0, 0, *arguments)

    def derivative(self, by_first: int, by_second: int, *arguments: Any) -> Any:
        if not any(isinstance(argument, _StandIn) for argument in arguments):
            return self._table.derivative(by_first, by_second, *arguments)
        if all(map(_is_of_time, arguments)):
            return _OfTime()
        raise NotShown


def _with_tables(parameters: Parameters) -> Parameters:
    return tuple(_Table(each) if isinstance(each, Pieces) else each for each in parameters)


def _is_of_time(value: Any) -> bool:
    return isinstance(value, _OfTime) or not isinstance(value, _StandIn)


def _is_steep(value: Any) -> bool:
    return isinstance(value, _StandIn) and value.is_steep


def _refuse_extremes(*operands: _StandIn) -> None:
    if any(isinstance(operand, _Extreme) for operand in operands):
        raise NotShown


def _apply(ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
    name, first, last = ufunc.__name__, operands[0], operands[-1]
    if _is_of_time(first) and _is_of_time(last):
        return _OfTime()
    if name in ("add", "multiply"):
        operation = _sum if name == "add" else _product
        return operation(first, last) if isinstance(first, _StandIn) else operation(last, first)
    if name == "negative":
        return _product(first, -1.0)
    if name == "subtract":
        return first + -last
    if name == "divide":
        return first * (last**-1.0 if isinstance(last, _StandIn) else np.divide(1.0, last))
    if name == "power" and isinstance(last, _StandIn):
        return np.exp(np.log(first) * last)
    if name in ("power", "square", "sqrt"):
        return _power(first, {"square": 2.0, "sqrt": 0.5}.get(name, last))
    if name == "log" and isinstance(first, _Monotone) and first.bounds.low > 0:
        return first.mapped(np.log(first.values), np.log(first.bounds), rises=True)
    if name == "exp" and isinstance(first, _Monotone) and not first.is_steep:
        return first.mapped(np.exp(first.values), np.exp(first.bounds), rises=True).as_a_factor()
    if found := _on_one_ridge(ufunc, operands):
        return found
    if name in ("maximum", "minimum") and isinstance(first, _Monotone) and isinstance(last, _Monotone):
        return _extreme(ufunc, first, last) or last + ufunc(first - last, 0.0)
    raise NotShown


def _extreme(ufunc: np.ufunc, one: _Monotone, other: _Monotone) -> _Extreme | None:
    """None if one that takes over far out could do so steeply, or rise to an unusual height."""
    low, high = sorted(each.values[:PATHS].std() for each in (one, other))
    whole = one.joined(other, ufunc(one.values, other.values), ufunc(one.bounds, other.bounds))
    if not whole or one.is_steep or other.is_steep or not high < _ALIKE * low:
        return None
    if not (whole.bounds - whole.values[:PATHS].mean()).magnitude < TALL_SPREADS * whole.values[:PATHS].std():
        return None
    return _Extreme(whole.values, whole.bounds, whole.ridges, whole.rising, whole.falling)


def _sum(one: _StandIn, other: Any) -> _StandIn:
    if one.is_steep or _is_steep(other):
        raise NotShown
    if not isinstance(other, _StandIn):
        if isinstance(one, _Monotone):
            return one.mapped(one.values + other, one.bounds + other, rises=True)
        if isinstance(one, _Squares):
            whole = one.values + other, one.bounds + other, one.ridges, one.arguments
            return _Squares(whole, one.constant + other, one.weights, one.bases)
        return (
            _OfRidge(one.ridge, one.cells + other, one.is_broken_line) if isinstance(one, _OfRidge) else one
        )
    _refuse_extremes(one, other)
    if isinstance(one, _Monotone) and isinstance(other, _Monotone):
        return one.joined(other, one.values + other.values, one.bounds + other.bounds) or _Polynomial()
    if isinstance(one, _Squares) and isinstance(other, _Squares) and one.weights[0] * other.weights[0] > 0:
        whole = (
            one.values + other.values,
            one.bounds + other.bounds,
            one.ridges,
            one.arguments | other.arguments,
        )
        return _Squares(
            whole, one.constant + other.constant, one.weights + other.weights, one.bases + other.bases
        )
    return _on_one_ridge(np.add, (one, other)) or _Polynomial(one.bent_along | other.bent_along)


def _multiple(one: _StandIn, factor: float) -> Any:
    if not factor:
        return 0.0
    if isinstance(one, _Monotone):
        multiple = one.mapped(factor * one.values, one.bounds * factor, rises=factor > 0)
        multiple.is_steep = one.is_steep
        return multiple
    if isinstance(one, _Squares):
        whole = factor * one.values, one.bounds * factor, one.ridges, one.arguments
        return _Squares(whole, factor * one.constant, [factor * weight for weight in one.weights], one.bases)
    return _OfRidge(one.ridge, one.cells * factor, one.is_broken_line) if isinstance(one, _OfRidge) else one


def _product(one: _StandIn, other: Any) -> Any:
    if not isinstance(other, _StandIn):
        return _multiple(one, float(other))
    _refuse_extremes(one, other)
    if isinstance(one, _Monotone) and isinstance(other, _Monotone):
        if one.bounds.high < 0:
            return -_product(_multiple(one, -1.0), other)
        if one.bounds.low > 0 and other.bounds.low > 0:
            bounds = Interval(one.bounds.low * other.bounds.low, one.bounds.high * other.bounds.high)
            if found := one.joined(other, one.values * other.values, bounds):
                return found.as_a_factor()
    bent_along = one.bent_along | other.bent_along
    if one.is_steep or other.is_steep or (one.bent_along and other.bent_along and len(bent_along) > 1):
        raise NotShown
    return _Polynomial(bent_along)


def _power(base: _StandIn, exponent: float) -> _StandIn:
    if isinstance(base, _Monotone) and base.bounds.low > 0:
        return base.mapped(base.values**exponent, base.bounds**exponent, rises=exponent > 0).as_a_factor()
    _refuse_extremes(base)
    if isinstance(base, _Monotone) and exponent == 2 and not base.is_steep:
        whole = np.square(base.values), base.bounds**2, base.ridges, base.arguments
        return _Squares(whole, 0.0, [1.0], [base.values])
    if exponent in LOW_POWERS and not base.is_steep:
        if len(base.bent_along) > 1:
            raise NotShown
        return _Polynomial(base.bent_along)
    if found := _on_one_ridge(np.power, (base, exponent)):
        return found
    raise NotShown


def _on_one_ridge(function: Any, operands: tuple[Any, ...]) -> _OfRidge | None:
    """The operation on the cells of a ridge, if all that varies in it is a function of that ridge."""
    varying = [operand for operand in operands if isinstance(operand, _StandIn)]
    if any(each.is_steep or not isinstance(each, _Candidate | _OfRidge) for each in varying):
        return None
    ridges = {each.ridge for each in varying if isinstance(each, _OfRidge)}
    if len(varying) == 1 and isinstance(varying[0], _Candidate):
        ridges = {varying[0].as_a_ridge().ridge}
    if len(ridges) != 1:
        return None
    (ridge,) = ridges
    on_ridge = [each.along(ridge) if isinstance(each, _Candidate) else each for each in operands]
    if any(each is None for each in on_ridge):
        return None
    name = function.__name__
    is_broken_line = all(each.is_broken_line for each in on_ridge if isinstance(each, _OfRidge))
    # A curve may cross a level twice within a cell, and so make a band. A line needs a kink there to do so.
    if name in _SWITCHES and not is_broken_line:
        raise NotShown
    plain: list[Any] = [each.cells if isinstance(each, _OfRidge) else each for each in on_ridge]
    if name in ("sin", "cos"):
        function(_WAVE_MARGIN * plain[0])  # for its indicator
    cells = function(*plain)
    return _OfRidge(ridge, cells, is_broken_line and name in (*_SWITCHES, "add", "where"))
