"""The two schemes on a full grid: how each turns a resolution, or given steps, into a run."""

import math
from dataclasses import dataclass

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.runtime.budget import GiveUp
from symbsde.runtime.grid.lines import Survey
from symbsde.runtime.grid.mesh import Mesh
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.grid.stages import EULER, stable_length, stages_for
from symbsde.runtime.grid.stiffness import Stiffness, sample_stiffness
from symbsde.runtime.model import Array
from symbsde.runtime.options import MAX_STEPS, Options
from symbsde.runtime.truncation import NO_CAP, Truncation

# The largest eigenvalues of the fourth-order differences, for a unit variance, speed and spacing.
_DIFFUSIVE, _ADVECTIVE = 8 / 3, 1.372
_MARGIN = 1.12
_PUSH = 1.5  # the most that a truncated df/dz may reach, in units of sigma / spacing
_MOST_STAGES = 60


@dataclass(frozen=True)
class Run:
    mesh: Mesh
    times: Array  # from T down to 0
    stages: Array
    cap: float

    @property
    def steps(self) -> int:
        return len(self.times) - 1


class Scheme:
    """`caution` is 1 at first, and doubles after each unstable attempt."""

    method: str
    density: int  # a run at resolution r has density * r^2 steps

    def __init__(self, plan: Plan, options: Options, caution: float) -> None:
        self.plan, self.options, self.caution = plan, options, caution
        problem = plan.problem
        self.survey = Survey(plan)
        self._truncation = None
        if problem.facts["superlinear"] and options.truncation is not None:
            typical = plan.reach.y[np.isfinite(plan.reach.y)]
            self._truncation = Truncation(problem, problem.x0, typical[np.abs(typical).argmax()])

    def at_resolution(self, resolution: int) -> Run:
        raise NotImplementedError

    def on_partition(self, partition: Array) -> Run:
        """One run on the user's steps, with any exercise and break times added."""
        times = self.plan.problem.with_stops(partition)
        return self._on_times(times[::-1].copy(), float(np.diff(times).max()))

    def _on_times(self, times: Array, longest: float) -> Run:
        raise NotImplementedError

    def _times(self, resolution: int, least: float = 0.0) -> tuple[Array, float]:
        """Equal steps between stops, and the longest. Counts scale exactly wherever that costs little."""
        stops, T = self.plan.problem.stops, self.plan.problem.T
        steps = max(self.density * resolution**2, math.ceil(least))
        if steps > MAX_STEPS / 2:
            raise GiveUp(f"the next run needs {steps:.3g} steps, past the limit; loosen rtol or shorten T")
        if len(stops) == 2:
            times = np.arange(steps, -1.0, -1.0) * (T / steps)
            times[0] = T
            return times, T / steps
        shares = np.diff(stops) / T
        counts = np.ceil(shares * self.density - 1e-9) * (steps / self.density)
        counts = np.ceil((counts if counts.sum() <= 3 * steps else shares * steps) - 1e-9).clip(1).astype(int)
        pieces = [
            np.linspace(a, b, n, endpoint=False) for a, b, n in zip(stops, stops[1:], counts, strict=False)
        ]
        return np.concatenate([*pieces, [T]])[::-1].copy(), float((shares * T / counts).max())

    def _cap(self, stiffness: Stiffness, mesh: Mesh, steps: int) -> float:
        """Unless the user has a rule, truncate where the driver's push would outrun the diffusion."""
        if self._truncation is None:
            return NO_CAP
        if isinstance(self.options.truncation, tuple):
            factor, power = self.options.truncation
            return self._truncation.cap(factor * steps**power)
        rates = [
            math.sqrt(v) / step for v, step in zip(stiffness.typical_variance, mesh.spacing, strict=True)
        ]
        return self._truncation.cap(_PUSH * max(rates) / self.caution) if max(rates) > 0 else NO_CAP


class SecondOrder(Scheme):
    """Fourth-order differences, with the spacing at 1 / resolution of a standard deviation."""

    method = "grid"

    def __init__(self, plan: Plan, options: Options, caution: float) -> None:
        super().__init__(plan, options, caution)
        self._stiffness = sample_stiffness(plan, plan.scale / 2)
        T, scale = plan.problem.T, plan.scale
        # All are rates times T at resolution 1.
        self._worst = T * self._diffusive(scale)
        typical = T * _DIFFUSIVE * float((self._stiffness.typical_variance / scale**2).sum())
        advective = (self._stiffness.speed / scale[:, None]) * (T * _ADVECTIVE)
        if self._stiffness.central > 1:  # where diffusion dominates, it carries the advection
            advective *= np.clip(
                advective / (T * 4 * self._stiffness.variance / scale[:, None] ** 2 + 1e-300), 0.4, 1
            )
        self._advective = caution * float(advective.sum(axis=0).max())
        least, most = plan.reach.reaction
        self._decay = caution * T * max(-least, 0.0)
        self._growth = caution * (T * max(most, 0.0) + min(T * max(-least, 0.0), 40.0))
        # Steps follow the typical speed, for accuracy; the greatest only bounds them, for stability.
        usual = caution * float(advective[:, : self._stiffness.central].sum(axis=0).max())
        needed = max(usual / 4, self._advective / 16, self._growth / 16, 1.0)
        by_midpoint = math.ceil(max(self._worst / 2 + self._decay / 32, needed))
        by_chebyshev = math.ceil(max(caution * typical / 3, needed))
        sweeps = 1.5 * by_chebyshev * math.sqrt((self._worst + self._decay / 16) / by_chebyshev / 0.5 + 1)
        self.density = (
            by_midpoint if 2 * by_midpoint <= sweeps or by_midpoint <= 2 * by_chebyshev else by_chebyshev
        )
        self.density = max(
            self.density, math.ceil((self._worst + self._decay / 16) / (0.5 * _MOST_STAGES**2))
        )

    def _diffusive(self, spacing: Array) -> float:
        rate = _DIFFUSIVE * (self._stiffness.variance / spacing[:, None] ** 2).sum(axis=0).max()
        return float(_MARGIN * self.caution * rate)

    def at_resolution(self, resolution: int) -> Run:
        if self.options.zeta is not None:
            return self._on_times(*self._times(resolution))
        # One set of stages serves all resolutions, which keeps the error's constant the same,
        # unless a stiff reaction would make that wasteful.
        reaction = self._decay / (resolution**2 if self._decay > 64 * self._worst and resolution > 4 else 16)
        stages = stages_for((self._worst + reaction) / self.density * (1 - 1e-9))
        stable = (self._worst * resolution**2 + self._decay) / stable_length(stages) * (1 - 1e-9)
        times, _ = self._times(resolution, max(stable, resolution * max(self._advective, self._growth / 4)))
        mesh = Mesh(self.plan, [scale / resolution for scale in self.plan.scale.tolist()], self.survey.anchor)
        return Run(mesh, times, stages, self._cap(self._stiffness, mesh, len(times) - 1))

    def _on_times(self, times: Array, longest: float) -> Run:
        plan, steps = self.plan, self.plan.problem.T / longest
        resolution = min(math.sqrt(steps / self.density), steps / max(self._advective, 1e-300))
        spacing = plan.scale / max(resolution, 1.0)
        if self.options.zeta is not None:
            spacing = (
                self.options.zeta * math.sqrt(longest) / np.where(plan.frame.width > 0, plan.frame.width, 1.0)
            )
        mesh = Mesh(plan, spacing.tolist(), self.survey.anchor)
        stiffness = longest * self._diffusive(np.array(mesh.spacing)) + self._decay / min(
            steps, 16 * self.density
        )
        if stiffness > 2 * _MOST_STAGES**2:
            raise InstabilityError(
                f"steps of {longest:.3g} are far too long for this grid; raise steps or zeta"
            )
        return Run(
            mesh, times, stages_for(stiffness * (1 - 1e-9)), self._cap(self._stiffness, mesh, len(times) - 1)
        )


class Paper(Scheme):
    """Section 5.1 of the paper: three-point differences at a spacing of zeta * sqrt(h)."""

    method = "paper"

    def __init__(self, plan: Plan, options: Options, caution: float) -> None:
        super().__init__(plan, options, caution)
        problem = plan.problem
        self._stiffness = sample_stiffness(plan, plan.scale / 4)
        worst = self._stiffness.variance.max(axis=1)
        # Three times the variance matches a Gaussian's fourth moment; an axis without noise takes its scale.
        squared = np.maximum(3 * self._stiffness.typical_variance, 1.2 * problem.d * worst)
        automatic = np.sqrt(np.maximum(squared, plan.scale**2 / problem.T) * caution)
        self.zeta = automatic if options.zeta is None else options.zeta
        push = (self._stiffness.speed**2 / np.maximum(self._stiffness.variance, 1e-300)).sum(axis=0).max()
        rates = problem.T * max(push, *map(abs, plan.reach.reaction))
        self.density = math.ceil(
            min(max(4.0, rates / 4, (self.zeta**2 * problem.T / plan.scale**2).max()), 1e9)
        )

    def at_resolution(self, resolution: int) -> Run:
        return self._on_times(*self._times(resolution))

    def _on_times(self, times: Array, longest: float) -> Run:
        mesh = Mesh(self.plan, (self.zeta * math.sqrt(longest)).tolist(), self.plan.start.tolist())
        return Run(mesh, times, EULER, self._cap(self._stiffness, mesh, len(times) - 1))

    def overload(self) -> tuple[float, float, Array]:
        """The largest sum of h sigma_i^2 / spacing_i^2, which must not pass 1, with its time and place."""
        load = (self._stiffness.variance / self.zeta[:, None] ** 2).sum(axis=0)
        k = load.argmax()
        t = float(self._stiffness.t[k])
        return float(load[k]), t, np.array(self.plan.frame.states(t, self._stiffness.s[:, k]))
