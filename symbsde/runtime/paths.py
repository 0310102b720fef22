"""Paths of (X, Y, Z). Within each step, Y and Z follow the paper's expansion about the drift path."""

from dataclasses import dataclass

import numpy as np

from symbsde.errors import OptionError
from symbsde.runtime.budget import default_bytes
from symbsde.runtime.constraints import Jets, constrain
from symbsde.runtime.coordinates import Coordinates
from symbsde.runtime.grid.surface import Surface
from symbsde.runtime.model import Array, dense_part
from symbsde.runtime.options import MAX_STEPS, whole_number
from symbsde.runtime.problem import Problem

_SUBSTEPS = 2  # reported times in each step of the expansion


@dataclass(frozen=True)
class Paths:
    """t: (time,).  x: (path, time, state).  y: (path, time).  z: (path, time, noise).

    residual: by path, Y_T + int f dt - int Z dW + (the obstacles' push) - Y_0. It is zero for the exact
        solution in continuous time, and here shrinks like steps^(-1/2).
    left_region: whether each path left the region. Its y and z are NaN from then on, and so is its residual.
    A path that hits a barrier stays there, with Y at the rebate and Z at zero.
    """

    t: Array
    x: Array
    y: Array
    z: Array
    residual: Array
    left_region: Array

    def __repr__(self) -> str:
        stayed = self.residual[~self.left_region]
        size = f"{np.sqrt(np.mean(stayed**2)):.2g}" if len(stayed) else "unknown"
        return (
            f"<{len(self.y):,} paths on {len(self.t) - 1:,} steps: root-mean-square residual {size}, "
            f"{self.left_region.sum():,} left the region>"
        )


def simulate(problem: Problem, surface: Surface, paths: int, seed: int | None, steps: int) -> Paths:
    paths, steps = whole_number(paths, "paths", 10**9), whole_number(steps, "steps", MAX_STEPS)
    size = 8.0 * paths * (steps + len(problem.stops) + 50) * (problem.d + problem.m + 1)
    if size > default_bytes():
        raise OptionError(
            f"{paths:,} paths of {steps:,} steps need {size / 1e9:.3g} GB; simulate fewer at a time"
        )
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(f"seed is {seed!r}; give a whole number that is not negative, or None") from None
    times = problem.with_stops(np.linspace(0.0, problem.T, steps + 1))
    with np.errstate(all="ignore"):
        return _Walk(problem, surface, times, paths, random).run()


class _Expansion:
    """The paper's expansion within a step: X to second order in its noise, and Y and Z in terms of that."""

    def __init__(self, problem: Problem, surface: Surface, earlier: float, later: float, x: Array) -> None:
        self._problem, self._earlier, self._later, self._start = (
            problem,
            np.float64(earlier),
            np.float64(later),
            x,
        )
        self._drift = problem.evaluate("drift", (problem.d,), self._earlier, x)
        end = np.clip((x + (later - earlier) * self._drift).T, *surface.region.T).T
        self._next = surface.jets(np.full(x.shape[1], later), end, 2)
        self._first, self._second = np.zeros(x.shape), np.zeros(x.shape)

    def _along_drift(self, name: str, indices: str, t: float) -> Array:
        problem = self._problem
        chi = np.clip((self._start + (t - self._earlier) * self._drift).T, problem.low, problem.high).T
        values = problem.evaluate(
            name, tuple(getattr(problem, letter) for letter in indices), np.float64(t), chi
        )
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def advance(self, t: float, h: float, dw: Array) -> None:
        slope, bend = self._along_drift("drift_dx", "dd", t), self._along_drift("drift_dxx", "ddd", t)
        sigma, sigma_dx = self._along_drift("diffusion", "dm", t), self._along_drift("diffusion_dx", "dmd", t)
        first, kick = self._first, np.einsum("ijn,jn->in", sigma, dw)
        self._second = self._second + h * (
            np.einsum("ikn,kn->in", slope, self._second) + np.einsum("ikln,kn,ln->in", bend, first, first)
        )
        # The first-order path moves during the substep too, which is Milstein's term.
        self._second += np.einsum("ijkn,kn,jn->in", sigma_dx, 2 * first + kick, dw)
        self._second -= h * np.einsum("ijkn,kjn->in", sigma_dx, sigma)
        self._first = first + h * np.einsum("ikn,kn->in", slope, first) + kick

    def at(self, t: float, x: Array) -> tuple[Array, Array]:
        problem, following, first, d = self._problem, self._next, self._first, self._problem.d
        found = problem.model.functions["expansion"](
            self._earlier, self._later, np.float64(t), self._start,
            following.value, following.gradient, following.hessian, problem.par,
        )  # fmt: skip

        def part(name: str, *shape: int) -> Array:
            return dense_part(found, name, shape, x.shape[1:])

        y1, bent = part("y1", d), np.einsum("ikn,kn->in", part("g2", d, d), first)
        y = part("y") + ((first + self._second / 2) * y1 + first * bent / 2).sum(axis=0) + part("y2_0") / 2
        z = np.einsum("in,ijn->jn", y1 + bent, self._along_drift("diffusion", "dm", t))
        z += np.einsum("kn,ijkn,in->jn", first, self._along_drift("diffusion_dx", "dmd", t), y1)
        return y + (self._later - t) * problem.evaluate("driver", (), self._earlier, x, y, z), z


class _Walk:
    def __init__(
        self, problem: Problem, surface: Surface, times: Array, paths: int, random: np.random.Generator
    ) -> None:
        self._problem, self._surface, self._times, self._random = problem, surface, times, random
        self._coordinates = Coordinates(problem, problem.facts["log"])
        self._x = np.repeat(problem.x0[:, None], paths, axis=1)
        self._stopped = problem.past_barrier(self._x)

    def run(self) -> Paths:
        problem, times, paths = self._problem, self._times, self._x.shape[1]
        xs, ys = np.empty((paths, len(times), problem.d)), np.empty((paths, len(times)))
        zs, left, total = np.empty((paths, len(times), problem.m)), np.zeros(paths, bool), np.zeros(paths)
        knots = {*range(0, len(times), _SUBSTEPS), *np.searchsorted(times, problem.stops).tolist()}
        expansion, foreseen, was_stopped = None, np.zeros(paths), self._stopped
        for k, t in enumerate(times.tolist()):
            x, now = self._x, np.full(paths, t)
            inside = np.clip(x.T, *self._surface.region.T).T
            left |= (inside != x).any(axis=0)
            y, z = (
                self._on_surface(now, inside)
                if expansion is None or k in knots
                else self._within_step(expansion, now)
            )
            if k:
                y, z[:, self._stopped] = np.where(was_stopped, ys[:, k - 1], y), 0.0
                total += self._push(times[k - 1], xs[:, k - 1].T, ys[:, k - 1], foreseen - y) * ~was_stopped
            xs[:, k], ys[:, k], zs[:, k] = x.T, np.where(left, np.nan, y), np.where(left, np.nan, z).T
            if k + 1 == len(times):
                break
            if k in knots:
                following = next(j for j in range(k + 1, len(times)) if j in knots)
                expansion = _Expansion(problem, self._surface, t, times[following], inside)
            assert expansion is not None
            h, was_stopped = times[k + 1] - t, self._stopped.copy()
            dw = np.sqrt(h) * self._random.standard_normal((problem.m, paths))
            change = (
                h * problem.evaluate("driver", (), now, inside, y, z) - (z * dw).sum(axis=0)
            ) * ~was_stopped
            total, foreseen = total + change, y - change
            expansion.advance(t, h, dw)
            self._move(t, h, dw)
        return Paths(times, xs, ys, zs, ys[:, -1] + total - ys[:, 0], left)

    def _on_surface(self, t: Array, x: Array) -> tuple[Array, Array]:
        jets = self._surface.jets(t, x, 1)
        assert jets.gradient is not None
        return jets.value, self._problem.control(t, x, jets.gradient)

    def _within_step(self, expansion: _Expansion, t: Array) -> tuple[Array, Array]:
        y, z = expansion.at(t[0], self._x)
        jets = Jets(y, np.full(self._x.shape, np.nan))
        constrain(self._problem, t, self._x, jets)
        assert jets.gradient is not None
        bound = ~np.isnan(jets.gradient[0])
        return y, np.where(bound, self._problem.control(t, self._x, jets.gradient), z)

    def _push(self, t: float, x: Array, y: Array, shortfall: Array) -> Array:
        """An obstacle that Y rests on supplies whatever keeps it there, in its own direction only."""
        problem, push = self._problem, np.zeros(len(y))
        for name in problem.model.obstacles if not problem.model.has_dates or t in problem.dates else ():
            level = problem.evaluate(name, (), np.float64(t), x)
            resting = np.abs(y - level) <= 1e-6 * np.abs(level)
            push += resting * (np.maximum if name == "obstacle" else np.minimum)(shortfall, 0.0)
        return push

    def _move(self, t: float, h: float, dw: Array) -> None:
        """An Euler step in working coordinates, which is exact where their coefficients are constant."""
        problem, coordinates = self._problem, self._coordinates
        w = coordinates.working(self._x)
        drift, noise = coordinates.coefficients(np.float64(t), self._x)
        moved, variance = w + h * drift, np.zeros(w.shape)
        for (i, j), entry in noise.items():
            moved[i] += entry * dw[j]
            variance[i] += h * entry * entry
        x = coordinates.declared(moved)
        for barrier, sign in (
            ((problem.barrier_low, -1), (problem.barrier_high, 1)) if problem.model.has_barriers else ()
        ):
            level = coordinates.working(barrier)[:, None]
            # A Brownian bridge may have touched the barrier between two points on the live side.
            touched = self._random.random(w.shape) < np.exp(-2 * (level - w) * (level - moved) / variance)
            x = np.where(touched | (sign * (moved - level) >= 0), barrier[:, None], x)
        self._x = np.where(self._stopped, self._x, x)
        self._stopped = problem.past_barrier(self._x)
