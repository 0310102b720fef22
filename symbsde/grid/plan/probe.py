"""How far X may go, from the equation at the start alone, for made-up values, gradients and Hessians.

A pilot sees only the noise that its own solution calls for. Where that is flat or concave, a feature beyond
the pilot's domain may yet spread to the start, with all the noise or speed that its own shape gives it.
"""

import functools
import math

import numpy as np

from symbsde.finite_differences.offsets import states_at
from symbsde.grid.data import as_declared, by_component
from symbsde.grid.plan.coordinate import Coordinate
from symbsde.grid.terms import Terms, form_of
from symbsde.interface.form import BY_GRADIENT, BY_VALUE, GRADIENT, RATE, VALUE
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.solve.problem import Problem

_WIDTHS = 10.0 ** np.arange(-2.3, -0.2, 0.5)  # of the start's size, over which xi is differenced
_HUGE = np.array([1e8, -1e8, 1e12, -1e12])  # derivatives: a coefficient that is alike at both is bounded
_RINGS, _IN_A_RING = 2.0 ** np.arange(-8.0, 13.0), 48  # distances, in sizes; and points
_SUDDEN = 30.0  # times as steep as in the ring before: a power of the distance grows less
_SCANNED, _STANDS_OUT = 8, 1.1  # blocks of points; and the factor by which a speed must pass those around it
_ON_THE_WAY = (-32.0, -4.0, 4.0, 32.0)  # spreads from the start, at which the price of a control is read too
# A domain of ten such spreads would be too coarse for any level, or would reach where numbers overflow.
_GUARD_IN_SIZES, _GUARD_IN_LOGARITHMS = 1e3, 3.0
_ALIKE = 0.5  # relatively
# A front moves at a mean of the speeds on its two sides, which the made-up slope may understate.
_TRAVELS = 2.0
_DEVIATIONS, _SPREADS = 5.0, 4.0  # within which a feature is felt; and to how many it is brought


def _typical(values: Array) -> float:
    found = np.sort(np.abs(values[np.isfinite(values) & (values != 0)]))
    return float(found[len(found) // 2]) if len(found) else 0.0


class Probe:
    """Of one component's equation. The other components keep their terminal values and slopes."""

    def __init__(self, problem: Problem, coordinates: list[Coordinate], component: int) -> None:
        self._problem, self._axes, self.component = problem, coordinates, component
        d, T, start = problem.d, np.float64(problem.T), problem.x0[:, None]
        self._sizes = np.array([c.size for c in coordinates])
        self._dx_dw = np.array([c.dx_dw(c.start) for c in coordinates])
        self._bends = list(range(GRADIENT + d, GRADIENT + 2 * d))  # a jet's second derivatives along the axes
        self._points = Terms(problem, LANES)

        def terminal(x: Array) -> Array:
            return by_component(problem, problem.functions.terminal(T, x), x)

        jets = self._points.jets
        jets[:, VALUE] = terminal(start)
        for i, size in enumerate(self._sizes * self._dx_dw):
            step = np.outer(np.arange(d) == i, size * np.resize(_WIDTHS, LANES))
            below, above = terminal(start - step), terminal(start + step)
            jets[:, GRADIENT + i] = (above - below) / (2 * step[i])
            jets[:, self._bends[i]] = (above - 2 * jets[:, VALUE] + below) / step[i] ** 2
        self._jets = jets[component].copy()
        self._usual = self._terms(self._jets)
        self.horizon = problem.T  # or the time over which a stationary solution is discounted
        if problem.stationary:
            rate = _typical(self._usual[BY_VALUE] + self._by_other_values())
            self.horizon = 1 / (rate or 1.0)

    def _by_other_values(self) -> Array:
        """Return the sum of F's derivatives by the other components. A switch to them is no discount."""
        couplings = form_of(self._problem).couplings
        own = [k == self.component and entry == VALUE for k, _, entry in couplings]
        return np.asarray(self._points.couplings[np.array(own, bool)].sum(axis=0))

    def _terms_at(self, x: Array, jets: Array) -> Array:
        """Return F and its derivatives at one point, for a block of jets."""
        points = self._points
        points.states[...], points.jets[self.component] = x[:, None], jets
        points.evaluate(self._problem.T / 2)
        return points.rows[self.component].copy()

    def _terms(self, jets: Array) -> Array:
        return self._terms_at(self._problem.x0, jets)

    def _moves(self, terms: Array, i: int) -> Array:
        """Over the horizon, in w: the standard deviation, and the travel."""
        by_noise = np.sqrt(2 * np.abs(terms[1 + self._bends[i]]) * self.horizon)
        moves: Array = np.array([by_noise, np.abs(terms[BY_GRADIENT + i]) * self.horizon]) / self._dx_dw[i]
        return moves

    def _with(self, i: int, slopes: Array | None, bends: Array | None, y: Array | None = None) -> Array:
        jets = self._jets.copy()
        for row, values in ((1 + i, slopes), (self._bends[i], bends), (0, y)):
            jets[row] = jets[row] if values is None else np.resize(values, LANES)
        return self._moves(self._terms(jets), i)

    def usual_deviation(self) -> Array:
        return np.array([_typical(self._moves(self._usual, i)[0]) for i in range(self._problem.d)])

    def usual_spread(self) -> Array:
        """About the terminal value. The pilot corrects it."""
        found = []
        for i, axis in enumerate(self._axes):
            deviation, travel = map(_typical, self._moves(self._usual, i))
            found.append(min(max(deviation, travel / _SPREADS), math.inf if axis.low is None else 1.0))
        return np.array(found)

    def _at_gradients(self, gradients: Array, x: Array | None = None) -> Array:
        """The terms for whole blocks of gradients in w, which are (axis, gradient); at x, or at the start."""
        problem, jets, found = self._problem, np.repeat(self._jets[:, :1], LANES, axis=1), []
        x = problem.x0 if x is None else x
        dx_dw = np.array([axis.dx_dw(own) for axis, own in zip(self._axes, x, strict=True)])
        for block in np.split(gradients, gradients.shape[1] // LANES, axis=1):
            jets[1 : 1 + len(block)] = block / dx_dw[:, None]
            found.append(self._terms_at(x, jets))
        return np.hstack(found)

    @functools.cached_property
    def _level_terms(self) -> Array:
        """Where the gradient vanishes."""
        terms = self._at_gradients(np.zeros((self._problem.d, LANES)))[:, 0]
        return np.nan_to_num(terms, posinf=0.0, neginf=0.0)

    def has_unbounded_speed(self) -> bool:
        """Return whether, along some axis, the drift goes on rising with the slope."""
        for i in form_of(self._problem).steered:
            travels = self._with(i, _HUGE, None)[1, :4]
            if (travels[2:] > travels[:2] / _ALIKE).any() or (travels > _SPREADS * self._guard(i)).any():
                return True
        return False

    def _guard(self, i: int) -> float:
        """Return the spread beyond which a bound on the noise or the speed is as good as none.

        A floor such as Max(p, 1e-10) makes such a bound. It keeps F defined, and says nothing of where X
        goes.
        """
        if self._axes[i].low is not None:
            return _GUARD_IN_LOGARITHMS
        return float(_GUARD_IN_SIZES * max(self._sizes[i], self.usual_spread()[i]))

    def travel(self) -> Array:
        """By axis, in w: over the horizon, where the gradient vanishes."""
        drift = self._level_terms[BY_GRADIENT : BY_GRADIENT + self._problem.d]
        return np.asarray(self.horizon * drift / self._dx_dw)

    def expansion(self) -> Array:
        """By axis: the slope of that travel in w, about the start."""
        problem, jets = self._problem, np.repeat(self._jets[:, :1], LANES, axis=1)
        jets[1 : 1 + problem.d], found = 0.0, []
        for i, (axis, step) in enumerate(zip(self._axes, _WIDTHS[0] * self._sizes, strict=True)):
            x = np.where(np.arange(problem.d) == i, axis.state(step), problem.x0)
            drift = self._terms_at(x, jets)[BY_GRADIENT + i, 0] / axis.dx_dw(x[i])
            found.append((self.horizon * drift - self.travel()[i]) / step)
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def greatest_gain(self, gradients: Array, side: int, spread: Array) -> Array:
        """Return F's nonlinear part times the horizon and the side, at the place where that is greatest.

        A control may be much cheaper on the way than at the start, so places along each axis are tried too.
        The gradients are in w, along the first axis, and fill whole blocks.
        """
        problem, d, flat = self._problem, self._problem.d, gradients.reshape(len(gradients), -1)
        radii = _ON_THE_WAY if problem.structure.driver_uses_x else ()
        offsets = np.hstack([np.zeros((d, 1)), *(radius * np.diag(spread) for radius in radii)])
        places = np.clip(np.array(states_at(self._axes, 0.0, list(offsets))).T, problem.low, problem.high)
        greatest = np.full(flat.shape[1], -np.inf)
        for x in problem.confine(places.T).T:
            level = np.nan_to_num(self._at_gradients(np.zeros((d, LANES)), x)[:, 0], posinf=0.0, neginf=0.0)
            dx_dw = [axis.dx_dw(own) for axis, own in zip(self._axes, x, strict=True)]
            linear = level[RATE] + level[BY_GRADIENT : BY_GRADIENT + d] / dx_dw @ flat
            greatest = np.fmax(greatest, side * self.horizon * (self._at_gradients(flat, x)[RATE] - linear))
        return greatest.reshape(gradients.shape[1:])

    def least_spread(self) -> Array:
        if form_of(self._problem).linear:
            return np.zeros(self._problem.d)
        return np.array([max(self._by_bounds(i), self._by_features(i)) for i in range(self._problem.d)])

    def hidden_speed(self, i: int, values: Array, slopes: Array) -> float:
        """The greatest, in w, that is reached between two slower ones as u or its slope crosses its range.

        Nodes on either side of a corner or a jump show none of it, yet monotonicity needs it.
        """
        hidden, shares = 0.0, np.linspace(0.0, 1.0, _SCANNED * LANES).reshape(-1, LANES)
        for scans_slope in (True, False) if form_of(self._problem).makes_fronts else (True,):
            low, high = slopes if scans_slope else values
            ordinary = np.full(1, self._jets[self._bends[i], 0])
            speeds = np.concatenate(
                [
                    self._with(
                        i,
                        along if scans_slope else np.full(1, slopes.mean()),
                        ordinary,
                        None if scans_slope else along,
                    )[1]
                    for along in low + (high - low) * shares
                ]
            )
            speeds = speeds[np.isfinite(speeds)]
            around = np.maximum(np.minimum.accumulate(speeds), np.minimum.accumulate(speeds[::-1])[::-1])
            hidden = max(hidden, speeds[speeds > _STANDS_OUT * around].max(initial=0.0))
        return hidden / self.horizon

    def _by_bounds(self, i: int) -> float:
        """The greatest noise and speed that the derivatives can switch on, if there are such."""
        deviations, travels = self._with(i, None, _HUGE)[0, :4], self._with(i, _HUGE, None)[1, :4] / _SPREADS
        switched = [
            float(moves[:2].max())
            for moves, usual in (
                (deviations, self._moves(self._usual, i)[0]),
                (travels, self._moves(self._usual, i)[1] / _SPREADS),
            )
            if np.allclose(moves[:2], moves[2:], rtol=_ALIKE, atol=0)
            and moves[:2].max() > _STANDS_OUT * usual.min()
        ]
        return max((spread for spread in switched if spread < self._guard(i)), default=0.0)

    def _by_features(self, i: int) -> float:
        """For the farthest ring in reach in which the data have just become much steeper or rougher."""
        problem, rings, least = self._problem, _RINGS * self._sizes[i], 0.0
        rings = rings[rings <= self._axes[i].farthest]
        for side in (-1, 1):
            along = self._axes[i].state(side * np.outer(rings, np.linspace(0.45, 1.0, _IN_A_RING)))
            x = np.array(
                np.broadcast_arrays(*(along if k == i else start for k, start in enumerate(problem.x0)))
            )
            x[i] = x[i].clip(problem.low[i], problem.high[i])
            y, controls = as_declared(problem, np.zeros(problem.model.n)), np.zeros(problem.model.controls)
            source = problem.functions.driver(np.float64(problem.T / 2), x, y, controls)
            data = problem.at_maturity(x) + self.horizon * np.nan_to_num(source, posinf=0.0, neginf=0.0)
            data = by_component(problem, data, x)[self.component]
            changes = np.array([np.ptp(data, axis=1), np.abs(np.diff(data, 4)).max(axis=1)])
            sudden = changes[:, 1:] > _SUDDEN * changes[:, :-1] + 1e-9 * np.abs(data[1:]).max(axis=1)
            for k in (
                np.flatnonzero((sudden[:, :-1] & ~sudden[:, 1:] & np.isfinite(changes[:, 2:])).any(axis=0))
                + 1
            ):
                rise, length = changes[0, k : k + 2].max(), rings[k] / 2 * self._dx_dw[i]
                values = np.repeat(
                    [
                        *np.linspace(data[k : k + 2].min(), data[k : k + 2].max(), LANES // 4 - 1),
                        self._jets[0, 0],
                    ],
                    4,
                )
                moves = self._with(
                    i, rise / length * np.array([1, 1, -1, -1]), rise / length**2 * np.array([1, -1]), values
                )
                if np.nanmax([_DEVIATIONS, _TRAVELS] @ moves, initial=0.0) > rings[k] / 2:
                    least = max(least, rings[k] / _SPREADS)
        return least
