"""A rough law of all that the model's functions are read at: the time, the states, y and z.

Each has a *score*, which is about standard normal. A state's working coordinate is its mean at that time plus
its standard deviation times its score, and the scores have the states' correlations at T. The time is
uniform. y and z are independent of the states, and spread as the terminal value and its slope are.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.problem import Problem

PATHS = 1024
_TIMES, _SUBSTEPS = 8, 2  # at which the moments are taken, and steps from each to the next
_NO_NOISE = 1e-12  # of a state's size: a smaller deviation is rounding
# A state is a clock if it travels so many deviations. All paths then pass a place within one of 16 steps.
_CLOCK_TRAVEL = 16.0
_TOWARDS_ZERO = 0.25  # a y of one sign may come this much nearer to zero than the terminal value does


class Arguments(NamedTuple):
    """Of a generated function. Each is an array by point, or else an Interval or a list of them."""

    t: Any
    x: Any
    y: Any
    z: Any


class Scope(NamedTuple):
    """What a function reads. Its scores are (row, point): the time's, then the states', then y's and z's."""

    states: int  # all, or none
    solution: int = 0  # entries of y, and then of z
    dates: Array | None = None  # on which it is read, unless that is at any time

    @property
    def rows(self) -> int:
        return 1 + self.states + self.solution

    @property
    def of_states(self) -> slice:
        return slice(1, 1 + self.states)


class Law:
    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self.problem, self._random, T = problem, random, np.float64(problem.T)
        dynamics = Dynamics(problem, problem.structure.logarithmic)
        self.coordinates, self._times = dynamics.coordinates, np.linspace(0.0, T, _TIMES + 1)
        (drift, diffusion), start = dynamics.at_start, dynamics.start
        if problem.structure.constant_coefficients:
            self._mean = start[:, None] + np.outer(drift, self._times)
            self._variance = np.outer(np.square(diffusion).sum(axis=1), self._times)
            end = self._mean[:, -1:] + T**0.5 * diffusion @ random.standard_normal((problem.m, PATHS))
        else:
            paths = np.nan_to_num(list(dynamics.sample_paths(start, self._times, _SUBSTEPS, np.ones(PATHS))))
            self._mean, self._variance, end = paths.mean(axis=2).T, paths.var(axis=2).T, paths[-1]
        self._variance *= self._variance > np.square(_NO_NOISE * self._mean)
        self.deviation, self.travel = np.sqrt(self._variance[:, -1]), np.ptp(self._mean, axis=1)
        self.clocks = self.travel > _CLOCK_TRAVEL * self.deviation
        unit = np.where(self.deviation, self.deviation, np.inf)[:, None]
        self._sampled = (end - self._mean[:, -1:]) / unit
        self.correlations = self._sampled @ self._sampled.T / PATHS
        if problem.structure.constant_coefficients:  # a sample's would misjudge a distant corner
            loadings = T**0.5 * diffusion / unit
            self.correlations = loadings @ loadings.T
        sizes, axes = np.linalg.eigh(self.correlations)
        self._root = axes * np.sqrt(sizes.clip(0))

        self.end = self.coordinates.declared(end)
        self._spread_the_solution()
        # The driver's term in z is a drift (Girsanov).
        tilt = problem.functions.driver_dz(T / 2, problem.x0, self.usual_y, np.zeros(problem.model.controls))
        tilt = np.nan_to_num(
            tilt.reshape(problem.model.n, -1, problem.m).sum(axis=1).mean(axis=0), posinf=0, neginf=0
        )
        self._mean = self._mean + np.outer(diffusion @ tilt, self._times)

    def _spread_the_solution(self) -> None:
        problem, T, n = self.problem, np.float64(self.problem.T), self.problem.model.n
        functions, x = problem.functions, self.end

        def finite(values: Array) -> Array:
            return np.nan_to_num(values, posinf=0.0, neginf=0.0)

        paid, slopes = finite(functions.terminal(T, x)), finite(functions.terminal_dx(T, x))
        z = finite(problem.control(T, x, slopes)).reshape(-1, PATHS)
        earned = T * np.median(finite(functions.driver(T / 2, x, paid, z)).reshape(n, -1), axis=1)
        self.usual_y, self.paid = paid.mean(axis=-1), paid.reshape(n, -1)
        self.spread_of_y = self.paid.std(axis=1) + np.abs(earned)
        self.slopes = np.abs(slopes).mean(axis=-1).reshape(n, -1)  # (component, declared state)
        least, most = self.paid.min(axis=1), self.paid.max(axis=1)
        lowest = np.fmax(least + earned.clip(None, 0), np.where(least > 0, _TOWARDS_ZERO * least, -np.inf))
        highest = np.fmin(most + earned.clip(0), np.where(most < 0, _TOWARDS_ZERO * most, np.inf))
        self._range_of_y = lowest[:, None], highest[:, None]
        # Ito's isometry gives z a size where the terminal value jumps, and so has no slope.
        of_z = np.fmax(z.std(axis=1), np.repeat(self.spread_of_y, problem.m) / (T * problem.m) ** 0.5)
        self._centre = np.append(self.paid.mean(axis=1) + earned / 2, z.mean(axis=1))[:, None]
        self._spread = np.append(self.spread_of_y, of_z)[:, None]

    def root_of(self, scope: Scope) -> Array:
        """The matrix that makes scores from independent normal numbers."""
        root = np.eye(scope.rows)
        root[scope.of_states, scope.of_states] = self._root[: scope.states, : scope.states]
        return root

    def normal_scores(self, scope: Scope, count: int) -> Array:
        scores = self._random.standard_normal((scope.rows, count))
        if scope.states:
            scores[scope.of_states] = self._root @ scores[scope.of_states]
        return scores

    def sampled_scores(self, scope: Scope, count: int) -> Array:
        """The states' are those of paths, which have the skew and the tails of the true law."""
        scores = self._random.standard_normal((scope.rows, count))
        scores[scope.of_states] = np.tile(self._sampled[: scope.states], count // PATHS)
        return scores

    def time(self, scope: Scope, scores: Array) -> Array:
        """By point; but a single date is given once."""
        share, dates = ndtr(scores[0]), scope.dates
        if dates is None:
            return np.asarray(share * self.problem.T)
        return dates if len(dates) == 1 else dates[(share * len(dates)).astype(int).clip(0, len(dates) - 1)]

    def moments(self, scope: Scope, t: Array) -> tuple[Array, Array, Array]:
        """The mean and deviation of each state at these times, and how far a clock would travel in T."""
        mean, variance, clocks = (part[: scope.states] for part in (self._mean, self._variance, self.clocks))
        cell, share = np.divmod(np.fmin(t / self.problem.T, 1 - 1e-15) * _TIMES, 1.0)
        cell = cell.astype(int)
        rise, growth = np.diff(mean)[:, cell], np.diff(variance)[:, cell]
        deviation = np.sqrt(variance[:, cell] + share * growth)
        return mean[:, cell] + share * rise, deviation, _TIMES * rise * clocks[:, None]

    def arguments(self, scope: Scope, t: Array, w: Array, scores: Array) -> Arguments:
        """y and z rise with their scores."""
        model, x = self.problem.model, self.coordinates.declared(w) if scope.states else None
        if not scope.solution:
            return Arguments(t, x, None, None)
        both = self._centre[: scope.solution] + self._spread[: scope.solution] * scores[-scope.solution :]
        return Arguments(
            t, x, both[: model.n].clip(*self._range_of_y).reshape(*model.shape, -1), both[model.n :]
        )

    def at(self, scope: Scope, scores: Array) -> Arguments:
        t = self.time(scope, scores)
        mean, deviation, _ = self.moments(scope, t)
        return self.arguments(scope, t, mean + deviation * scores[scope.of_states], scores)

    def corners(self, scope: Scope, scores: Array, radius: Array) -> tuple[Arguments, Arguments]:
        """The lowest and the highest of the box that holds all scores within `radius` of these."""
        below, above = scores - radius, scores + radius
        early, late = self.time(scope, below), self.time(scope, above)
        mean, deviation, _ = map(Interval.between, self.moments(scope, early), self.moments(scope, late))
        w = mean + deviation * Interval(below[scope.of_states], above[scope.of_states])
        return self.arguments(scope, early, w.low, below), self.arguments(scope, late, w.high, above)
