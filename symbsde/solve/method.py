"""What every method is, and what it yields."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values


class StepExpansion(Protocol):
    """Y and Z along paths within one step."""

    def advance(self, t: float, h: float, dw: Array) -> None: ...
    def at(self, t: float, x: Array) -> tuple[Array, Array]: ...


class StepExpansions(NamedTuple):
    times: Array  # the method's own steps, from 0 to T
    begin: Callable[[Problem, Interpolant, float, float, Array], StepExpansion]  # (..., earlier, later, x)


class SamplePaths(NamedTuple):
    """For a picture of a solution that has no surface."""

    t: Array
    x: Array  # [time, state, path]
    y: Array  # [time, path]
    z: Array  # [time, noise, path]
    alive: Array  # [time, path]: whether it is yet to be exercised


class Sampling(NamedTuple):
    """Where a method without a grid has read the model: at random `points`, or at nodes with a `spacing`."""

    points: float = 0.0
    spacing: float = 0.0  # in standard deviations


class LevelSummary(NamedTuple):
    """One run of a refinement study."""

    size: int  # its nodes or samples; 0 if the method has neither
    steps: int
    y0: Any  # on this level alone, before any extrapolation
    seconds: float


class Estimate(NamedTuple):
    """`error` is None for a single level on given steps. Of a system, it is an array like the others."""

    method: str
    steps: int
    start: Values  # at (0, x0), in the declared coordinates
    error: Any
    z_error: Array | None = None  # by noise
    settled: bool = True  # whether all else that was asked for has converged with y0
    contradicted: bool = False  # whether it voids earlier ones, however much smaller their errors
    sensitivity_errors: tuple[Any, ...] = ()
    interpolant: Interpolant | None = None
    step_expansions: StepExpansions | None = None
    derivative_bounds: Callable[[], Array] | None = None
    sample_paths: Callable[[], SamplePaths] | None = None
    theta: Any = None  # du/dt, if the start's other derivatives do not give it
    has_hessian: bool = True  # or else the start's is a stand-in
    component: int | None = None  # see `hardest`
    jump_means: Callable[[Array, Array], Array] | None = None  # at (t, x): see interface/form.py
    gradient_error: Array | None = None  # shaped like the start's gradient, in the declared coordinates
    hessian_error: Array | Callable[[], Array] | None = None  # likewise; or a function that works it out
    theta_error: Any = None  # of `theta`, if that is given; or a function that works it out
    sampling: Sampling | None = None  # if given, solve/unsampled/ adds what it may miss to the errors
    error_parts: Mapping[str, Any] | None = None  # they add up to `error`; the usual cause is first
    levels: tuple[LevelSummary, ...] = ()  # the coarsest first; if none, solve/refinement.py supplies them

    @property
    def y0(self) -> Any:
        return self.start.value if np.ndim(self.start.value) else float(self.start.value)

    @property
    def parts(self) -> Mapping[str, Any]:
        """Return the parts of the error. It is a single part if the method does not tell them apart."""
        return self.error_parts or {"total": self.error}

    def with_error_part(self, name: str, more: Any) -> "Estimate":
        """Return the estimate with `more` added to the error of Y0, and to its part of this name."""
        parts = {**self.parts, name: self.parts.get(name, 0.0) + more}
        return self._replace(error=self.error + more, error_parts=parts)

    def hardest(self, options: Options) -> "Estimate":
        """The value and error of the component that is furthest from its tolerance."""
        if not np.ndim(self.error):
            return self
        k = int(np.argmax(self.error / (options.tolerance(self.y0) + 1e-300)))
        return self._replace(start=Values(self.y0[k]), error=float(self.error[k]), component=k)

    @property
    def is_finite(self) -> bool:
        error = self.error.sum() if isinstance(self.error, np.ndarray) else self.error or 0.0
        return self.start.is_finite and math.isfinite(error)

    def overruled(self, problem: Problem, options: Options) -> "Estimate":
        """With the exact values, if a feature fixes Y at the start."""
        start, zero, x = self.start, np.zeros(1), problem.x0[:, None]
        unknown = np.full(start.hessian.shape, np.nan)  # and so it stays, if the feature has no Hessian
        found = Values(*(np.array(part)[..., None] for part in (start.value, start.gradient, unknown)))
        problem.overrule(zero, x, found)
        if found.value[0] == start.value:
            return self
        exact = Values(
            float(found.value[0]),
            found.gradient[:, 0],
            np.where(np.isnan(found.hessian[..., 0]), start.hessian, found.hessian[..., 0]),
            np.zeros(len(options.sensitivities)),
        )
        for k, variation in enumerate(options.sensitivities):
            varied = problem.varied(variation)
            own = Values(np.array([start.value]), sensitivities=np.zeros((1, 1)))
            varied.overrule(zero, x, own, [variation.position])
            exact.sensitivities[k] = own.sensitivities.item() + exact.gradient @ varied.column(
                varied.slopes.x0, variation.position
            )
        if self.z_error is None:
            return self._replace(start=exact)
        not_given = np.where(np.isnan(found.hessian[..., 0]), np.inf, 0.0)
        if not abs(exact.value - start.value) <= self.error:  # the feature holds Y beyond doubt
            return self._replace(
                start=exact,
                z_error=np.zeros(problem.m),
                gradient_error=np.zeros(problem.d),
                hessian_error=not_given,
            )
        # Near a free boundary it is not certain which of the two holds.
        change = exact.gradient - start.gradient
        return self._replace(
            start=exact,
            z_error=self.z_error + np.abs(problem.control(np.float64(0.0), problem.x0, change, exact.value)),
            gradient_error=widened(self.gradient_error, np.abs(change)),
            hessian_error=widened(self.hessian_error, np.abs(exact.hessian - start.hessian) + not_given),
        )


def greater_part(parts: Mapping[str, float]) -> dict[str, float]:
    """Share out an error that is the greatest of some bounds: that one has all of it."""
    greatest = max(parts, key=parts.__getitem__)
    return {name: part if name == greatest else 0.0 for name, part in parts.items()}


def worked_out(error: Array | Callable[[], Array] | None) -> Array | None:
    return error() if callable(error) else error


def widened(error: Any, by: Array) -> Any:
    """An error that is yet to be worked out stays so."""
    if callable(error):
        return functools.partial(_sum, error, by)
    return None if error is None else error + by


def _sum(error: Callable[[], Array], more: Array) -> Array:
    return error() + more


class Trial(NamedTuple):
    """After `patience` seconds' work, a method goes on only while the tolerance is within its reach.

    That is, if an error falling as the work to the power -`rate` would meet it in time. So no work need be
    set aside for a method on trial: it has what those before it leave.
    """

    patience: float
    rate: float = 1.0


class Method(NamedTuple):
    """`estimates` yields ever better ones. It calls Budget.reserve before a piece of work and Budget.tick
    during it; either may raise GiveUp, and so may the method itself.
    """

    name: str
    most_states: float
    takes: frozenset[Need]
    estimates: Callable[[Problem, Options, Budget], Iterator[Estimate]]
    trial: Trial | None = None
    reasons: Mapping[Need, str] = {}  # why it lacks what a user might expect of it

    def lacks(self, problem: Problem, options: Options) -> str | None:
        """The first thing asked for that it does not have."""
        if problem.d > self.most_states:
            return f"{problem.d} states (its limit is {self.most_states})"
        needs = (*problem.needs, *options.needs)
        lacking = next((need for need in needs if need not in self.takes), None)
        return lacking and lacking.value + (
            f", since {self.reasons[lacking]}" if lacking in self.reasons else ""
        )
