"""How fast the equation is, in grid coordinates: what limits the step."""

import functools
from dataclasses import dataclass

import numpy as np

from symbsde.errors import ModelError
from symbsde.runtime.grid.extent import OPEN
from symbsde.runtime.grid.plan import Plan
from symbsde.runtime.model import Array

_SAMPLES = {1: 65, 2: 17, 3: 9, 4: 7}  # along each axis


@dataclass(frozen=True)
class Stiffness:
    """Variances and speeds of s at sample points, as (axis, point). The first `central` are typical."""

    t: Array
    s: Array
    variance: Array
    speed: Array
    central: int

    @functools.cached_property
    def typical_variance(self) -> Array:
        variance: Array = self.variance[:, : self.central].sum(axis=1) / self.central
        return variance


def sample_stiffness(plan: Plan, margin: Array) -> Stiffness:
    """Over the whole domain, and `margin` beyond its open ends."""
    problem, frame, d = plan.problem, plan.frame, plan.problem.d
    if problem.facts["charts"][plan.chart]["constant"]:
        t, s, central = np.full(1, problem.T), plan.start[:, None], 1
    else:
        limits = plan.limits + (plan.ends == OPEN) * margin[:, None] * [-1, 1]
        lines = [
            np.append(np.linspace(limits[i, 0], limits[i, 1], _SAMPLES[d]), np.clip(0.0, *limits[i]))
            for i in range(d)
        ]
        spread = np.array(np.meshgrid(*lines, indexing="ij")).reshape(d, -1)
        times = np.array([problem.T])
        if not problem.facts["autonomous"] or plan.chart != "grid":
            inside = (
                np.concatenate([plan.knots[1:] + plan.knots[:-1], [2e-9 * problem.T, (2 - 2e-9) * problem.T]])
                / 2
            )
            times = inside[::-1][:: 1 if d < 4 else 3]
        t = np.concatenate([(plan.knots[1:] + plan.knots[:-1]) / 2, np.repeat(times, spread.shape[1])])
        s, central = (
            np.concatenate([plan.centre[1:].T, np.tile(spread, len(times))], axis=1),
            len(plan.knots) - 1,
        )
    drift, diffusion = frame.coefficients(t, s)
    # The paper's scheme follows the drift exactly, so only the driver's push is differenced.
    speed = np.abs(drift) if plan.chart == "grid" else 0.0 * drift
    if plan.reach.slopes is not None:
        speed += np.abs(plan.reach.slopes).max(axis=1) @ np.abs(diffusion)
    variance = (diffusion * diffusion).sum(axis=1)
    broken = ~np.isfinite(variance + speed).all(axis=0)
    if broken.any():
        k = broken.argmax()
        raise ModelError(
            f"the drift or diffusion is not a number at {problem.describe(frame.states(t[k], s[:, k]))}, "
            "which X may reach; check the parameters, and declare where each state lives with domain"
        )
    return Stiffness(t, s, variance, speed, central)
