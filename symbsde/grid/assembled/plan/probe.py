"""How far X may go, from the equation at the start alone, for made-up values, gradients and Hessians.

A pilot sees only the noise that its own solution calls for. Where that is flat or concave, a feature beyond
the pilot's domain may yet spread to the start, with all the noise or speed that its own shape gives it.
"""

import functools
import math

import numpy as np

from symbsde.grid.assembled.data import as_declared, by_component
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.plan.offsets import states_at
from symbsde.grid.assembled.terms import Terms, form_of
from symbsde.interface.form import BY_GRADIENT, BY_VALUE, GRADIENT, RATE, VALUE
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.solve.features.walls import Walls
from symbsde.solve.problem import Problem

# The steps of the terminal value's differences, from 0.005 to 0.5 of the start's size. The median result is
# taken, so that one kink near the start does not decide it.
_WIDTHS = 10.0 ** np.arange(-2.3, -0.2, 0.5)
_NEAREST_REST = 1e-2  # of the travel: a steady state that is nearer to the start counts as this far
_SOUGHT_OUT = np.geomspace(1.0, 100.0, LANES)  # spreads from the start, at which an entrance is sought
# Times the start's speed and the noise. A control must be as much stronger to take X there, and u's rise over
# a cell is still far above what Newton's method leaves.
_OVERWHELMING = 1e4

# A coefficient is taken to be bounded if it is alike at the first two of these derivatives and the last two.
_HUGE = np.array([1e8, -1e8, 1e12, -1e12])
_ALIKE = 0.5  # the relative difference that still counts as alike
# A greater bound on a spread is as good as none. A domain of ten such spreads would be too coarse for any
# level, or would reach where numbers overflow.
_GUARD_IN_SIZES = 1e3
_GUARD_IN_LOGARITHMS = 3.0

# Features of the data are sought in *rings*, each of which reaches twice as far from the start as the last.
_RINGS = 2.0 ** np.arange(-8.0, 13.0)  # their outer radii, in units of the start's size
_INNER_RADIUS = 0.45  # of the outer one: under a half, so that the rings overlap and no step falls between
_IN_A_RING = 48  # points on each side of the start
_SUDDEN = 30.0  # times the data's change in the ring before: a low power of the distance grows by less
_ROUNDING = 1e-9  # of the data: a smaller change is no feature
_DEVIATIONS = 5.0  # standard deviations, within which a feature is felt at the start
# A feature is also felt within this many times the travel: a front moves at a mean of the speeds on its two
# sides, which the made-up slope may understate.
_TRAVELS = 2.0
_SPREADS = 4.0  # a distance that X covers is made this many spreads, so that it lies among the likely nodes

_SCANNED = 8  # blocks of points, on which a range of u or of its slope is scanned for a hidden speed
_STANDS_OUT = 1.1  # the factor by which a speed or a deviation must pass the others, to count
_ON_THE_WAY = (-32.0, -4.0, 4.0, 32.0)  # spreads from the start, at which the price of a control is read too


def _typical(values: Array) -> float:
    """Return the median of the absolute values that are finite and not 0; or 0, if there are none."""
    found = np.sort(np.abs(values[np.isfinite(values) & (values != 0)]))
    return float(found[len(found) // 2]) if len(found) else 0.0


class Probe:
    """Reads one component's F at made-up jets. The others keep their terminal values and derivatives.

    The model's kernel takes a block of LANES points, so each call tries that many jets. Results are in the
    offsets w. A *deviation* is sqrt(2 diffusion horizon), and a *travel* is drift times horizon.
    """

    def __init__(self, problem: Problem, coordinates: list[Coordinate], component: int) -> None:
        self._problem, self._axes, self.component = problem, coordinates, component
        d, start = problem.d, problem.x0[:, None]
        self._sizes = np.array([c.size for c in coordinates])
        self._dx_dw = np.array([c.dx_dw(c.start) for c in coordinates])
        self._bends = list(range(GRADIENT + d, GRADIENT + 2 * d))  # a jet's second derivatives along the axes
        self._points = Terms(problem, LANES)
        jets, terminal = self._points.jets, self._terminal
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

    def _terminal(self, x: Array) -> Array:
        problem = self._problem
        return by_component(problem, problem.functions.terminal(np.float64(problem.T), x), x)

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
        """Return the deviation and the absolute travel along axis i, for each jet of these terms."""
        by_noise = np.sqrt(2 * np.abs(terms[1 + self._bends[i]]) * self.horizon)
        moves: Array = np.array([by_noise, np.abs(terms[BY_GRADIENT + i]) * self.horizon]) / self._dx_dw[i]
        return moves

    def _moves_with(self, i: int, slopes: Array | None, bends: Array | None, y: Array | None = None) -> Array:
        """Return `_moves` for the terminal value's jets, with any given u_i, u_ii and u in their place."""
        jets = self._jets.copy()
        for row, values in ((1 + i, slopes), (self._bends[i], bends), (0, y)):
            jets[row] = jets[row] if values is None else np.resize(values, LANES)
        return self._moves(self._terms(jets), i)

    def usual_deviation(self) -> Array:
        """Return by axis the typical deviation, for the terminal value's own derivatives."""
        return np.array([_typical(self._moves(self._usual, i)[0]) for i in range(self._problem.d)])

    def usual_spread(self) -> Array:
        """Return by axis a first spread, for the terminal value's own derivatives. The pilot corrects it."""
        found = []
        for i, axis in enumerate(self._axes):
            deviation, travel = map(_typical, self._moves(self._usual, i))
            travel = self._up_to_a_rest(i, travel)
            found.append(min(max(deviation, travel / _SPREADS), math.inf if axis.low is None else 1.0))
        return np.array(found)

    def _up_to_a_rest(self, i: int, travel: float, slope: float | None = None) -> float:
        """Return this travel along axis i; but for a stationary control, only while the drift keeps its sign.

        Over an infinite T the start's speed may take X many times as far as its steady state. A domain of ten
        such spreads can reach where u's slope is lost in its rounding, and a control is then absurd.
        """
        if not (self._problem.stationary and i in form_of(self._problem).steered and 0 < travel < math.inf):
            return travel
        side = np.sign(np.nan_to_num(self._along_an_axis(i, np.zeros(LANES), slope)[0][0]))
        distances = travel * np.geomspace(_NEAREST_REST, 1.0, LANES)
        has_turned = side * self._along_an_axis(i, side * distances, slope)[0] < 0
        return float(distances[has_turned.argmax()]) if has_turned.any() else travel

    def entrances(self, spread: Array) -> Array:
        """Return by (axis, side) the offset beyond which the drift overwhelms all else, and points inwards.

        It is infinite if there is none. Such an end is in effect an entrance boundary, and needs no
        widening. u flattens towards it, until a control reads nothing but rounding for its slope.
        """
        found = np.outer(np.ones(self._problem.d), [-np.inf, np.inf])
        for i in form_of(self._problem).steered if self._problem.stationary else ():
            distances = spread[i] * _SOUGHT_OUT
            usual = spread[i] + _typical(self._moves(self._usual, i)[1])
            for end, side in enumerate((-1, 1)):
                travel, variance = self._along_an_axis(i, side * distances)
                overwhelms = -side * travel > _OVERWHELMING * (usual + variance / spread[i])
                # The first place from which it does so all the way out.
                lasts = np.logical_and.accumulate((overwhelms | np.isnan(travel))[::-1])[::-1] & overwhelms
                found[i, end] = side * distances[lasts.argmax()] if lasts.any() else found[i, end]
        return found

    def _along_an_axis(self, i: int, offsets: Array, slope: float | None = None) -> tuple[Array, Array]:
        """Return the signed travel and the variance at a block of offsets.

        They are for the terminal value's jets there, with any given `slope` in the place of u_i.
        """
        problem, axis, points = self._problem, self._axes[i], Terms(self._problem, LANES)
        x = axis.state(offsets.clip(-axis.farthest, axis.farthest)).clip(problem.low[i], problem.high[i])
        points.states[i], dx_dw = x, axis.dx_dw(x)
        step = np.outer(np.arange(problem.d) == i, _WIDTHS[0] * axis.size * dx_dw)
        below, own, above = (self._terminal(points.states + share * step) for share in (-1, 0, 1))
        points.jets[...] = self._points.jets[..., :1]
        points.jets[self.component] = self._jets[:, :1]
        points.jets[:, VALUE], points.jets[:, GRADIENT + i] = own, (above - below) / (2 * step[i])
        points.jets[:, self._bends[i]] = (above - 2 * own + below) / step[i] ** 2
        if slope is not None:
            points.jets[self.component, GRADIENT + i] = slope
        points.evaluate(problem.T / 2)
        drift, diffusion = points.drift[self.component, i], points.diffusion[self.component, i]
        return self.horizon * drift / dx_dw, 2 * self.horizon * np.abs(diffusion) / dx_dw**2

    @functools.cached_property
    def _flat_terms(self) -> Array:
        """F and its derivatives at the start, for a gradient of 0."""
        jets = np.repeat(self._jets[:, :1], LANES, axis=1)
        jets[GRADIENT : GRADIENT + self._problem.d] = 0.0
        return np.nan_to_num(self._terms(jets)[:, 0], posinf=0.0, neginf=0.0)

    def has_unbounded_speed(self) -> bool:
        """Return whether, along some axis, the drift goes on rising with the slope."""
        for i in form_of(self._problem).steered:
            travels = self._moves_with(i, _HUGE, None)[1, :4]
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
        """Return by axis the signed travel from the start, for a gradient of 0."""
        drift = self._flat_terms[BY_GRADIENT : BY_GRADIENT + self._problem.d]
        return np.asarray(self.horizon * drift / self._dx_dw)

    def expansion(self) -> Array:
        """Return by axis the slope of that travel at the start: the e-folds by which nearby paths part."""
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
        The gradients are in w, along the first axis.
        """
        problem, d, flat = self._problem, self._problem.d, gradients.reshape(len(gradients), -1)
        radii = _ON_THE_WAY if problem.structure.driver_uses_x else ()
        offsets = np.hstack([np.zeros((d, 1)), *(radius * np.diag(spread) for radius in radii)])
        places = np.clip(np.array(states_at(self._axes, 0.0, list(offsets))).T, problem.low, problem.high)
        places = problem.confine(places.T)
        dx_dw = np.array([axis.dx_dw(own) for axis, own in zip(self._axes, places, strict=True)])
        # By (axis, place, gradient). The first gradient is 0, and gives F's linear part.
        slopes = np.pad(flat, ((0, 0), (1, 0)))[:, None] / dx_dw[..., None]
        points = Terms(problem, slopes[0].size)
        points.states[...] = np.repeat(places, slopes.shape[2], axis=1)
        points.jets[...] = self._points.jets[..., :1]
        points.jets[self.component] = self._jets[:, :1]
        points.jets[self.component, GRADIENT : GRADIENT + d] = slopes.reshape(d, -1)
        points.evaluate(problem.T / 2)
        rows = points.rows[self.component].reshape(-1, *slopes.shape[1:])
        level = np.nan_to_num(rows[..., :1], posinf=0.0, neginf=0.0)
        linear = level[RATE] + (level[BY_GRADIENT : BY_GRADIENT + d] * slopes).sum(axis=0)
        gains = side * self.horizon * (rows[RATE] - linear)[:, 1:]
        return np.asarray(np.fmax.reduce(gains, initial=-np.inf).reshape(gradients.shape[1:]))

    def least_spread(self) -> Array:
        """Return by axis the spread that the plan must keep, whatever a pilot's own solution shows."""
        if form_of(self._problem).linear:
            return np.zeros(self._problem.d)
        axes = range(self._problem.d)
        own = [max(self._spread_from_bounds(i), self._spread_from_features(i)) for i in axes]
        return np.maximum(own, self.spread_from_walls())

    def spread_from_walls(self) -> Array:
        """Return by axis a spread that takes in each wall whose flux could draw X there from the start.

        On a wall u has the flux for its slope, and the drift at that slope carries it inwards.
        """
        problem, walls, found = self._problem, self._problem.feature(Walls), np.zeros(self._problem.d)
        for i, c in enumerate(self._axes if walls else ()):
            assert walls
            for level, outward in ((walls.low[i], -1), (walls.high[i], 1)):
                if not math.isfinite(distance := abs(float(c.offset(level)))):
                    continue
                x = np.where(np.arange(problem.d) == i, level, problem.x0)[:, None]
                y = problem.at_maturity(x)
                fluxes = np.array(
                    [walls.flux(share * np.float64(problem.T), x, y) for share in (1, 1 / 2, 1 / 8)]
                )
                slopes = outward * fluxes.reshape(len(fluxes), -1, problem.d)[:, self.component, i]
                travel = np.nan_to_num(self._moves_with(i, slopes, None)[1]).max()
                if travel > distance:
                    found[i] = max(found[i], distance / _SPREADS)
        return found

    def hidden_speed(self, i: int, values: Array, slopes: Array) -> float:
        """Return the greatest speed along axis i that lies between two slower ones, or 0.

        The slope is scanned over the range `slopes`; and u over the range `values`, if the drift depends on
        it. The nodes on the two sides of a corner or a jump of u show only the slower speeds, yet the added
        diffusion must allow for the greatest one in between, or the scheme is not monotone.
        """
        hidden, shares = 0.0, np.linspace(0.0, 1.0, _SCANNED * LANES).reshape(-1, LANES)
        bend = np.full(1, self._jets[self._bends[i], 0])
        for scans_slope in (True, False) if form_of(self._problem).makes_fronts else (True,):
            low, high = slopes if scans_slope else values
            blocks = low + (high - low) * shares
            if scans_slope:
                moves = [self._moves_with(i, block, bend) for block in blocks]
            else:
                moves = [self._moves_with(i, np.full(1, slopes.mean()), bend, block) for block in blocks]
            speeds = np.concatenate([travels for _, travels in moves])
            speeds = speeds[np.isfinite(speeds)]
            # At each place in the scan: the greater of the least speed before it and the least after it.
            around = np.maximum(np.minimum.accumulate(speeds), np.minimum.accumulate(speeds[::-1])[::-1])
            hidden = max(hidden, speeds[speeds > _STANDS_OUT * around].max(initial=0.0))
        return hidden / self.horizon

    def _spread_from_bounds(self, i: int) -> float:
        """Return the spread under the greatest noise or speed that u's derivatives can switch on.

        It is 0 if they switch on nothing more than the usual, or if the coefficient has no bound.
        """
        deviations, travels = self._moves_with(i, None, _HUGE)[0, :4], self._moves_with(i, _HUGE, None)[1, :4]
        by_noise, by_speed = (
            np.allclose(moves[:2], moves[2:], rtol=_ALIKE, atol=0)
            and moves[:2].max() > _STANDS_OUT * usual.min()
            for moves, usual in zip((deviations, travels), self._moves(self._usual, i), strict=True)
        )
        switched = [float(deviations[:2].max())] if by_noise else []
        if by_speed and travels[:2].max() / _SPREADS < self._guard(i):
            switched += [self._up_to_a_rest(i, travels[k], _HUGE[k]) / _SPREADS for k in range(2)]
        return float(max((spread for spread in switched if spread < self._guard(i)), default=0.0))

    def _spread_from_features(self, i: int) -> float:
        """Return the spread that takes in the farthest feature of the data that can reach the start, or 0.

        A feature is a ring in which the data have just become much steeper or rougher. It can reach the start
        if the slopes and curvatures of its own size give X enough noise or speed to cover the distance.
        """
        problem, rings, least = self._problem, _RINGS * self._sizes[i], 0.0
        rings = rings[rings <= self._axes[i].farthest]
        for side in (-1, 1):
            along = self._axes[i].state(side * np.outer(rings, np.linspace(_INNER_RADIUS, 1.0, _IN_A_RING)))
            x = np.array(
                np.broadcast_arrays(*(along if k == i else start for k, start in enumerate(problem.x0)))
            )
            x[i] = x[i].clip(problem.low[i], problem.high[i])
            y, controls = as_declared(problem, np.zeros(problem.model.n)), np.zeros(problem.model.controls)
            source = problem.functions.driver(np.float64(problem.T / 2), x, y, controls)
            data = problem.at_maturity(x) + self.horizon * np.nan_to_num(source, posinf=0.0, neginf=0.0)
            data = by_component(problem, data, x)[self.component]
            # By ring: the data's range, which shows a rise, and their fourth difference, which shows a kink.
            changes = np.array([np.ptp(data, axis=1), np.abs(np.diff(data, 4)).max(axis=1)])
            sudden = changes[:, 1:] > _SUDDEN * changes[:, :-1] + _ROUNDING * np.abs(data[1:]).max(axis=1)
            # Data that are sudden in ring after ring only grow fast, and have no feature.
            is_feature = (sudden[:, :-1] & ~sudden[:, 1:] & np.isfinite(changes[:, 2:])).any(axis=0)
            for k in np.flatnonzero(is_feature) + 1:
                rise, length = changes[0, k : k + 2].max(), rings[k] / 2 * self._dx_dw[i]
                # Each value, the start's too, is tried with the four pairs of signs of u_i and u_ii.
                in_the_ring = np.linspace(data[k : k + 2].min(), data[k : k + 2].max(), LANES // 4 - 1)
                values = np.repeat([*in_the_ring, self._jets[VALUE, 0]], 4)
                slopes, bends = rise / length * np.array([1, 1, -1, -1]), rise / length**2 * np.array([1, -1])
                moves = self._moves_with(i, slopes, bends, values)
                if np.nanmax([_DEVIATIONS, _TRAVELS] @ moves, initial=0.0) > rings[k] / 2:
                    least = max(least, rings[k] / _SPREADS)
        return least
