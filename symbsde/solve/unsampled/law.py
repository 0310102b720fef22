"""A rough law of all the arguments of the model's functions: the time, the states, y and z.

A point is given by its standard scores, one for each argument, which are about standard normal. A state's
working coordinate is its mean at that time plus its standard deviation times its score, and these scores have
the states' correlations at T. The time is uniform on [0, T]. y and z are taken to be independent of the
states, and to be spread as the terminal value and its gradient are.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.problem import Problem

PATHS = 1024
REACH = 5.5  # standard deviations: how far out a search's first boxes go
_TIMES, _SUBSTEPS = 8, 2  # at which the moments are taken, and steps from each to the next
_NO_NOISE = 1e-12  # of a state's size: a smaller deviation is rounding
# A state is drifting if it travels so many deviations. All paths then pass a place within one of 16 steps.
_DRIFT_DOMINATES = 16.0
_TOWARDS_ZERO = 0.25  # a y of one sign may come this much nearer to zero than the terminal value does


class Arguments(NamedTuple):
    """The arguments of a generated function. Each is an array by point, or None if it is not used."""

    t: Any
    x: Any
    y: Any
    z: Any


class Inputs(NamedTuple):
    """The arguments that a function depends on.

    Its points are arrays of scores by (row, point). The rows are the time's, the states', and y's and z's.
    """

    states: int  # their number, or 0 if it depends on none
    solution: int = 0  # the number of entries of y and of z, or 0 likewise
    dates: Array | None = None  # on which it is read; None if that is at any time

    @property
    def rows(self) -> int:
        return 1 + self.states + self.solution

    @property
    def of_states(self) -> slice:
        return slice(1, 1 + self.states)


class RoughLaw:
    """The moments of X on a few times, and the size of the solution, from `PATHS` paths.

    By state, `deviation` is the standard deviation at T, `travel` is the range of the mean over time, and
    `is_drifting` says that the noise is negligible beside that travel. `end` has the paths' declared states
    at T, and `terminal` their terminal values by (component, path).
    """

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
        self.is_drifting = self.travel > _DRIFT_DOMINATES * self.deviation
        unit = np.where(self.deviation, self.deviation, np.inf)[:, None]
        self._sampled = (end - self._mean[:, -1:]) / unit
        self.correlations = self._sampled @ self._sampled.T / PATHS
        if problem.structure.constant_coefficients:  # a sample's would misjudge a distant corner
            loadings = T**0.5 * diffusion / unit
            self.correlations = loadings @ loadings.T
        sizes, axes = np.linalg.eigh(self.correlations)
        self._root = axes * np.sqrt(sizes.clip(0))

        self.end = self.coordinates.declared(end)
        self._choose_law_of_y_and_z()
        # The driver's term in z is a drift (Girsanov).
        tilt = problem.functions.driver_dz(
            T / 2, problem.x0, self.mean_terminal, np.zeros(problem.model.controls)
        )
        tilt = np.nan_to_num(
            tilt.reshape(problem.model.n, -1, problem.m).sum(axis=1).mean(axis=0), posinf=0, neginf=0
        )
        self._mean = self._mean + np.outer(diffusion @ tilt, self._times)

    def _choose_law_of_y_and_z(self) -> None:
        """The terminal value and its Z stand in for the solution, with an allowance for the driver."""
        problem, T, n = self.problem, np.float64(self.problem.T), self.problem.model.n
        functions, x = problem.functions, self.end

        def finite(values: Array) -> Array:
            return np.nan_to_num(values, posinf=0.0, neginf=0.0)

        terminal, slopes = finite(functions.terminal(T, x)), finite(functions.terminal_dx(T, x))
        z = finite(problem.control(T, x, slopes)).reshape(-1, PATHS)
        driver_integral = T * np.median(
            finite(functions.driver(T / 2, x, terminal, z)).reshape(n, -1), axis=1
        )
        self.mean_terminal, self.terminal = terminal.mean(axis=-1), terminal.reshape(n, -1)
        self.spread_of_y = self.terminal.std(axis=1) + np.abs(driver_integral)
        self.slopes = np.abs(slopes).mean(axis=-1).reshape(n, -1)  # (component, declared state)
        least, most = self.terminal.min(axis=1), self.terminal.max(axis=1)
        lowest = np.fmax(
            least + driver_integral.clip(None, 0), np.where(least > 0, _TOWARDS_ZERO * least, -np.inf)
        )
        highest = np.fmin(most + driver_integral.clip(0), np.where(most < 0, _TOWARDS_ZERO * most, np.inf))
        self._range_of_y = lowest[:, None], highest[:, None]
        # Ito's isometry gives z a size where the terminal value jumps, and so has no slope.
        of_z = np.fmax(z.std(axis=1), np.repeat(self.spread_of_y, problem.m) / (T * problem.m) ** 0.5)
        self._centre = np.append(self.terminal.mean(axis=1) + driver_integral / 2, z.mean(axis=1))[:, None]
        self._spread = np.append(self.spread_of_y, of_z)[:, None]

    def root_of(self, inputs: Inputs) -> Array:
        """The matrix that makes scores from independent normal numbers."""
        root = np.eye(inputs.rows)
        root[inputs.of_states, inputs.of_states] = self._root[: inputs.states, : inputs.states]
        return root

    def normal_scores(self, inputs: Inputs, count: int) -> Array:
        """Normal points with the states' correlations."""
        scores = self._random.standard_normal((inputs.rows, count))
        if inputs.states:
            scores[inputs.of_states] = self._root @ scores[inputs.of_states]
        return scores

    def sampled_scores(self, inputs: Inputs, count: int, random: np.random.Generator) -> Array:
        """Points whose states are those of the paths, and so have the skew and the tails of the true law."""
        scores = random.standard_normal((inputs.rows, count))
        scores[inputs.of_states] = np.tile(self._sampled[: inputs.states], count // PATHS)
        return scores

    def time(self, inputs: Inputs, scores: Array) -> Array:
        """The time of each point. If the function is read on one date only, that is given once."""
        share, dates = ndtr(scores[0]), inputs.dates
        if dates is None:
            return np.asarray(share * self.problem.T)
        return dates if len(dates) == 1 else dates[(share * len(dates)).astype(int).clip(0, len(dates) - 1)]

    def moments(self, inputs: Inputs, t: Array) -> tuple[Array, Array, Array]:
        """By (state, time): the mean, the deviation, and T times the velocity of a drifting state."""
        mean, variance, is_drifting = (
            part[: inputs.states] for part in (self._mean, self._variance, self.is_drifting)
        )
        cell, share = np.divmod(np.fmin(t / self.problem.T, 1 - 1e-15) * _TIMES, 1.0)
        cell = cell.astype(int)
        rise, growth = np.diff(mean)[:, cell], np.diff(variance)[:, cell]
        deviation = np.sqrt(variance[:, cell] + share * growth)
        return mean[:, cell] + share * rise, deviation, _TIMES * rise * is_drifting[:, None]

    def arguments(self, inputs: Inputs, t: Array, w: Array, scores: Array) -> Arguments:
        """The arguments at these times and working coordinates, with y and z from their scores."""
        model, x = self.problem.model, self.coordinates.declared(w) if inputs.states else None
        if not inputs.solution:
            return Arguments(t, x, None, None)
        both = self._centre[: inputs.solution] + self._spread[: inputs.solution] * scores[-inputs.solution :]
        return Arguments(
            t, x, both[: model.n].clip(*self._range_of_y).reshape(*model.shape, -1), both[model.n :]
        )

    def at(self, inputs: Inputs, scores: Array) -> Arguments:
        """The arguments that these scores stand for."""
        t = self.time(inputs, scores)
        mean, deviation, _ = self.moments(inputs, t)
        return self.arguments(inputs, t, mean + deviation * scores[inputs.of_states], scores)

    def corners(self, inputs: Inputs, scores: Array, radius: Array) -> tuple[Arguments, Arguments]:
        """The lowest and the highest corner of the box of all scores within `radius` of each point."""
        below, above = scores - radius, scores + radius
        early, late = self.time(inputs, below), self.time(inputs, above)
        if inputs.dates is not None and len(inputs.dates) == 1:  # the moments are numbers, which is cheaper
            return self.at(inputs, below), self.at(inputs, above)
        mean, deviation, _ = map(Interval.between, self.moments(inputs, early), self.moments(inputs, late))
        w = mean + deviation * Interval(below[inputs.of_states], above[inputs.of_states])
        return self.arguments(inputs, early, w.low, below), self.arguments(inputs, late, w.high, above)

    def within_reach(self, inputs: Inputs) -> tuple[Arguments, Arguments]:
        """The corners of the one box that holds all that a search would reach."""
        return self.corners(inputs, np.zeros((inputs.rows, 1)), np.array([REACH]))
