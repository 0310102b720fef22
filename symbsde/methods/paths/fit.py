"""Fit u by connecting short-term expansions backwards along paths.

At each time, what the paths pay from the next time on is regressed on each term's expansion: the term, plus
its martingale over the step. So the value, the slope and the curvature share their coefficients, and most of
the step's noise is explained rather than averaged away. A nonlinear driver is linearised at the last fit,
which is Newton's method, or policy iteration.
"""

import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.basis import Basis
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.kernels.basis import tabulate
from symbsde.methods.paths.kernels.records import OBSTACLE, RATE, SOURCE, UPPER_OBSTACLE, Sample, Slice
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.walker import Fit, Stream, Walked, Walker, normals, survey_at, work_of_a_step
from symbsde.solve.budget import Budget

_CARRIED = 0.5  # of a residual, to the time before: none lets the fits' errors add up, and all is too noisy
_TIKHONOV = 1e-8  # on the scaled normal equations, whose terms overlap
_SURVEYED = (1024, 256)  # paths that place the knots, and paths that show the gradient
_HEADROOM = 3.0  # over the longest z of those: beyond it the fit is extrapolating
_TOWARDS_ZERO = 0.25  # a y of one sign may come this much nearer to zero than on any path
# A quadratic driver's tilt is let in by degrees, so that each fit is known where the next paths go.
_DAMPINGS = (0.3, 0.6)
_MOST_PASSES = 8
_STILL_GAINING = 0.7  # another pass follows while the last left less than this share of the mean square,
_MOVED = 6.0  # or moved Y0 by so many standard errors

# The work of fitting at one time: see solve/budget.py. Each is fitted to timings.
_A_TIME, _A_TERM, _A_PAIR_OF_TERMS = 500e-6, 5e-9, 0.02e-9


class Diverged(Exception):
    """The paths, or what they pay, are not finite."""


def work_of_a_pass(forward: Forward, basis: Basis, steps: int, paths: int) -> float:
    by_path = 2.5 * work_of_a_step(forward, basis) + basis.count * (_A_TERM + basis.count * _A_PAIR_OF_TERMS)
    return steps * (_A_TIME + paths * by_path)


def bytes_of_a_pass(forward: Forward, basis: Basis, steps: int, paths: int) -> float:
    return 8.0 * paths * (steps * (forward.d + 3 * forward.m + 16) + 3 * basis.count)


class Fitter:
    def __init__(self, forward: Forward, budget: Budget) -> None:
        self._forward, self._budget, self._passes = forward, budget, 0

    def fit(self, basis: Basis, times: Array, paths: int, earlier: Fit | None = None) -> Fit:
        """Starting from an `earlier` fit, or else from a constant."""
        structure, fit = self._forward.problem.structure, earlier or self.constant(basis, times)
        for damping in _DAMPINGS if structure.nonlinear_in_z and not earlier else ():
            fit = _regress(self._forward, basis, self._walk(fit, basis, times, paths), damping, self._budget)
        fit = _regress(self._forward, basis, self._walk(fit, basis, times, paths), 1.0, self._budget)
        least, best, value = math.inf, fit, math.inf
        for _ in range(0 if structure.linear or earlier else _MOST_PASSES):
            walked = self._walk(fit, basis, times, paths)
            pathwise = Pathwise(walked)
            mean_square, paid = float(np.mean(pathwise.residual[0] ** 2)), pathwise.played
            # Paths that find a new payment pay more, and vary more too.
            has_moved = abs(paid.mean() - value) > _MOVED * paid.std() / math.sqrt(paths)
            if not (has_moved or mean_square < _STILL_GAINING * least):
                return fit if mean_square < least else best
            least, best, value = mean_square, fit, float(paid.mean())
            fit = _regress(self._forward, basis, walked, 1.0, self._budget)
        return fit

    def constant(self, basis: Basis, times: Array) -> Fit:
        """The terminal value's mean, which is likelier than 0 to lie where the driver is defined."""
        forward, fit = self._forward, Fit(basis, times, [_blank(basis)])
        self._budget.reserve(
            f"{len(times) - 1} steps", 0.0, bytes_of_a_pass(forward, basis, len(times), 4 * LANES)
        )
        walked = Walker(forward, fit, times).walk(normals(4 * LANES, len(times) - 1, forward.m, Stream.FIT))
        finite = walked.terminal[np.isfinite(walked.terminal)]
        level = float(finite.mean()) if len(finite) else float(np.nan_to_num(forward.terminal(forward.start)))
        return Fit(basis, times, [_blank(basis).replace(least_y=level, most_y=level)])

    def _walk(self, fit: Fit, basis: Basis, times: Array, paths: int) -> Walked:
        forward, steps = self._forward, len(times) - 1
        work = work_of_a_pass(forward, basis, steps, paths)
        self._budget.reserve(
            f"{basis.count} terms on {paths:,} paths of {steps} steps",
            work,
            bytes_of_a_pass(forward, basis, steps, paths),
        )
        self._passes += 1
        walked = Walker(forward, fit, times).walk(
            normals(paths, steps, forward.m, Stream.FIT, self._passes),
            keeps=True,
            threads=self._budget.options.threads,
        )
        if not all(
            np.isfinite(part).all() for part in (walked.w, walked.terminal, walked.noted[[RATE, SOURCE]])
        ):
            raise Diverged
        return walked


def _blank(basis: Basis, weights: Array | None = None) -> Slice:
    return Slice(
        weights=np.pad(basis.fixed, ((0, basis.ridges - len(basis.fixed)), (0, 0)))
        if weights is None
        else weights,
        centres=np.zeros(basis.parts + basis.ridges),
        knots=np.arange(float(basis.knot_count)),
        coefficients=np.zeros(basis.count),
    )


def _regress(forward: Forward, basis: Basis, walked: Walked, damping: float, budget: Budget) -> Fit:
    times, noted, paths = walked.times, walked.noted, walked.end.shape[1]
    terms, expansions = np.ones((2, basis.count, paths))
    room, ridges, slices = forward.room(basis.terms), _Ridges(forward, basis, walked.end), []
    target = unfitted = walked.terminal
    for k in reversed(range(len(times) - 1)):
        budget.tick(1 - k / len(times))
        h, weights = times[k + 1] - times[k], ridges.weights(times[k + 1] - times[k])
        growth = np.exp(h / 2 * (noted[RATE, k] + noted[RATE, k + 1]))
        earned = h / 2 * (noted[SOURCE, k] + growth * noted[SOURCE, k + 1])
        target, unfitted = growth * target + earned, growth * unfitted + earned

        room = room.replace(block=forward.block(times[k]))
        # At time 0 all paths are at the start, so the next time's place the knots.
        spread = walked.w[max(k, 1), :, : _SURVEYED[0]]
        blank = _blank(basis, weights)
        seen = survey_at(forward, basis, blank, room, spread)
        centres = seen.level.mean(axis=1)
        knots = basis.knots(seen.level - centres[:, None])
        fit = blank.replace(centres=centres, knots=knots)
        sample = Sample(
            paths=paths, step=h, w=walked.w[k], dw=walked.dw[k], terms=terms, expansions=expansions
        )
        tabulate(forward.equation, basis.terms, fit, room, sample)
        coefficients = _least_squares(expansions, target, basis.roughness(knots, seen.level.var(axis=1)))
        fit = fit.replace(coefficients=coefficients)

        value = coefficients @ terms
        target = value + _CARRIED * (target - coefficients @ expansions)
        own = survey_at(forward, basis, fit, room, walked.w[k, :, : _SURVEYED[1]])
        ridges.follow(spread, own.gradient, seen.variance[0])
        least, most = _room_for(unfitted)
        longest = _HEADROOM * math.sqrt(np.square(own.z).sum(axis=0).max())
        slices.append(fit.replace(least_y=least, most_y=most, damping=damping, longest_z=longest))
        if walked.on_obstacles[k]:
            held = np.clip(value, least, most)
            within = np.clip(held, noted[OBSTACLE, k], noted[UPPER_OBSTACLE, k])
            target, unfitted = (np.where(within == held, paid, within) for paid in (target, unfitted))
    budget.spend(work_of_a_pass(forward, basis, len(times) - 1, paths))
    return Fit(basis, times, slices[::-1])


def _room_for(paid: Array) -> tuple[float, float]:
    """Generous bounds on y that keep its sign: a worthless option is not exercised, and log y exists."""
    least, most = float(paid.min()), float(paid.max())
    return (
        _TOWARDS_ZERO * least if least >= 0 else 2 * least - max(most, 0.0),
        _TOWARDS_ZERO * most if most <= 0 else 2 * most - min(least, 0.0),
    )


def _least_squares(table: Array, target: Array, penalty: Array | float = 0.0) -> Array:
    """The first row of `table` is 1, and is spared the penalty."""
    gram, mean = table @ table.T + penalty, target.mean()
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    gram *= np.outer(scale, scale)
    gram[np.diag_indices(len(gram))] += _TIKHONOV
    right = scale * (table @ (target - mean))
    if not (np.isfinite(gram).all() and np.isfinite(right).all()):
        raise Diverged
    # Not by SciPy, whose own BLAS threads would contend with numpy's and double the time.
    coefficients: Array = scale * np.linalg.solve(gram, right)
    coefficients[0] += mean
    return coefficients


class _Ridges:
    """The ridges' weights, from each time to the one before."""

    def __init__(self, forward: Forward, basis: Basis, end: Array) -> None:
        self._basis, self._linear, self._d = basis, forward.linear, forward.d
        self._learned = np.cos(np.outer(np.arange(basis.learned), np.arange(forward.d) + 0.5))  # any will do
        self._by_variance = np.zeros(forward.d)
        gradient = forward.terminal_gradient(end[:, : _SURVEYED[1]])
        for _ in range(3):
            self._turn(end, gradient)

    def weights(self, h: float) -> Array:
        """A linear drift A carries the direction c back to c exp(A h)."""
        basis, rate = self._basis, np.diag(self._linear)
        self._learned = (self._learned + h * (self._learned @ self._linear - self._learned * rate)) * np.exp(
            h * rate
        )
        moving = np.vstack([self._learned, self._by_variance])[: basis.ridges - len(basis.fixed)]
        return np.vstack([basis.fixed, np.hstack([moving, np.zeros((len(moving), basis.parts - self._d))])])

    def follow(self, w: Array, gradient: Array, variance: Array) -> None:
        self._turn(w, gradient)
        if self._basis.follows_variance:
            centred = np.vstack([np.ones(w.shape[1]), w - w.mean(axis=1, keepdims=True)])
            self._by_variance = _least_squares(centred, variance)[1:]

    def _turn(self, w: Array, gradient: Array) -> None:
        """Towards the leading eigenvectors of the gradient's second moments, by subspace iteration."""
        deviation = w.std(axis=1)
        deviation = np.where(deviation > 0, deviation, 1e-9 * deviation.max() or 1.0)
        scaled = gradient * deviation[:, None]
        if len(self._learned) and scaled.any():
            scaled /= np.abs(scaled).max()
            self._learned = np.linalg.qr(scaled @ (scaled.T @ (self._learned * deviation).T))[0].T / deviation
