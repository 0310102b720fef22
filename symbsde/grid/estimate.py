"""Turn a scheme's levels into an Estimate: extrapolate each component, and add up its errors."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple

import numpy as np

from symbsde.grid.error.derivatives import DerivativeErrors, carried
from symbsde.grid.error.richardson import KEPT, Convergence, Limit, Richardson
from symbsde.grid.error.sensitivities import sensitivity_errors
from symbsde.grid.error.settling import derivatives_have_settled, sensitivity_tolerances
from symbsde.grid.error.terms import ALWAYS_SHOWN, ErrorTerm, parts_of
from symbsde.grid.level import AtTheStart, Level, OwnLevel
from symbsde.grid.scheme import Scheme
from symbsde.grid.surface.slices import ExtrapolatedSlices, probes
from symbsde.interface.functions import Array
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY
from symbsde.solve.method import Estimate, LevelSummary
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values


class _Component(NamedTuple):
    """The estimate of one component. Its derivatives are by the coordinates of the scheme's nodes."""

    start: Values
    theta: float | None
    parts: dict[str, float]
    derivatives: DerivativeErrors
    gradient_error: Array
    sensitivity_errors: Sequence[float]
    slices: ExtrapolatedSlices | None
    settled: bool


class Estimator(Generic[OwnLevel]):
    """Extrapolates the levels of one study, and estimates the error of the result.

    Call `extrapolate` after each level, which is cheap, and `estimate` only if the whole result is wanted. By
    component, `errors` are the discretisation errors that the levels' differences show, and `latest` is what
    the last level has found at the start.
    """

    latest: Sequence[AtTheStart]
    tolerances: list[float]
    excess: float  # the greatest error that is known so far, in tolerances

    def __init__(self, scheme: Scheme[OwnLevel]) -> None:
        self._scheme, self._problem, self._options = scheme, scheme.problem, scheme.options
        self.errors = [math.inf] * scheme.problem.model.n
        self._last_bounds = self.errors.copy()

    def extrapolate(self, levels: list[OwnLevel], convergence: Convergence) -> None:
        """Find each component's limit, and update `errors`, `tolerances` and `excess`."""
        self._levels, self.latest, self._limits = levels, levels[-1].at_the_start, list[Limit]()
        self._richardson = Richardson([level.resolution for level in levels], convergence)
        for k, last in enumerate(self.latest):
            values = [level.at_the_start[k].values.value for level in levels]
            limit = self._richardson.limit_of_y0(values, last.noise)
            self._limits.append(limit)
            if limit.error < math.inf:
                self.errors[k] = self._last_bounds[k] = limit.error
            else:  # levels that have stopped converging cast doubt on the last bound too
                largest = np.abs(np.diff(values[-MIN_LEVELS:])).max()
                self.errors[k] = self._last_bounds[k] + STALLED_SAFETY * float(largest)
        self.tolerances = [self._options.tolerance(own.values.value) for own in self.latest]
        self._update_excess(self.errors)

    def _update_excess(self, errors: Sequence[float]) -> None:
        self.excess = (
            max(map(operator.truediv, errors, self.tolerances)) if all(self.tolerances) else math.inf
        )

    @property
    def is_bounded(self) -> bool:
        return sum(self.errors) < math.inf

    @property
    def may_meet_the_tolerance(self) -> bool:
        """Whether the discretisation error alone, without the other terms, is within the tolerance."""
        return all(
            error <= self._options.tolerance(abs(own.values.value) + error)
            for own, error in zip(self.latest, self.errors, strict=True)
        )

    def estimate(self) -> Estimate:
        """Return the extrapolated values with all their errors, in the declared states."""
        scheme, problem, last = self._scheme, self._problem, self._levels[-1]
        terms, gathered = list(scheme.error_terms(self._levels)), functools.partial(_gathered, problem)
        parts = [self._component(k, terms) for k in range(len(self.latest))]
        errors = [own.derivatives.error for own in parts]
        self._update_excess(errors)
        start, chain_rule = _declared(scheme, [own.start for own in parts]), scheme.chain_rule
        by_nodes = gathered([own.gradient_error for own in parts])
        hessians = [functools.partial(own.derivatives.of_declared_hessian, chain_rule) for own in parts]
        estimate = Estimate(
            scheme.name,
            last.steps,
            start,
            gathered(errors),
            self._z_error(start, gathered(errors), by_nodes),
            all(own.settled for own in parts),
            sensitivity_errors=tuple(
                map(gathered, zip(*[own.sensitivity_errors for own in parts], strict=True))
            ),
            gradient_error=carried(by_nodes, chain_rule.first) if chain_rule else by_nodes,
            hessian_error=functools.partial(_evaluated, problem, hessians),
            error_parts={
                name: gathered(found)
                for name in parts[0].parts
                if any(found := [own.parts[name] for own in parts]) or name in ALWAYS_SHOWN
            },
            levels=tuple([_summary(problem, level) for level in self._levels]),
        )
        if parts[0].theta is not None:
            thetas = [
                functools.partial(own.derivatives.of_theta, own.theta or 0.0, problem.T) for own in parts
            ]
            estimate = estimate._replace(
                theta=gathered([own.theta for own in parts]),
                theta_error=functools.partial(_evaluated, problem, thetas),
            )
        if kept := [own.slices for own in parts if own.slices]:
            estimate = estimate._replace(interpolant=scheme.surface(last, kept))
        return scheme.completed(estimate, last)

    def _component(self, k: int, terms: list[ErrorTerm]) -> _Component:
        """Extrapolate all the results of component k with the weights of its Y0, and bound their errors."""
        scheme, options, limit = self._scheme, self._options, self._limits[k]
        levels = [level.at_the_start[k] for level in self._levels]
        start = limit.of([level.values for level in levels])
        theta = None if levels[-1].theta is None else limit.of([level.theta for level in levels])
        parts, near = parts_of(self.errors[k], terms, k), scheme.near_the_start(self._levels, k)
        error = sum(parts.values())
        derivatives = DerivativeErrors(
            self._richardson,
            levels,
            start,
            near,
            error,
            sum([term.in_a_cell[k] for term in terms if term.in_a_cell is not None]),
            sum([term.of_gradient[k] for term in terms if term.of_gradient is not None]),
            sum([term.of_hessian[k] for term in terms if term.of_hessian is not None]),
        )
        gradient_error, of_sensitivities, slices = derivatives.of_gradient(), list[float](), None
        settled = (
            error <= options.tolerance(start.value)
            and math.isfinite(gradient_error.sum())
            and derivatives_have_settled(levels, limit, near.lengths, options)
        )
        if options.sensitivities:
            unseen = scheme.unseen_by_sensitivities(self._levels, k, terms, error)
            of_sensitivities = sensitivity_errors(
                self._richardson, levels, start.sensitivities, options.sensitivities, unseen
            ).tolist()
            settled = settled and all(
                map(operator.le, of_sensitivities, sensitivity_tolerances(options, start))
            )
        if scheme.region is not None:
            kept = [level.slices[k] for level in self._levels[-KEPT:]]
            slices = ExtrapolatedSlices(kept, np.array(limit.before), np.array(limit.weights))
            settled = settled and slices.has_settled(*self._probes, options, start.value)
        return _Component(start, theta, parts, derivatives, gradient_error, of_sensitivities, slices, settled)

    @functools.cached_property
    def _probes(self) -> tuple[Array, Array]:
        """The times and the places at which a surface is judged, in the coordinates of the nodes."""
        assert self._scheme.region is not None
        t, x = probes(self._problem.confine(self._scheme.region), self._problem.T)
        return t, self._scheme.map.locate(t, x) if self._scheme.map else x

    def _z_error(self, start: Values, error: Any, gradient_error: Array) -> Array:
        """Return the error of Z = Du sigma, given that of the gradient by the nodes' coordinates.

        In a coupled model sigma depends on y, and so Y0's own error adds to it.
        """
        problem, chain_rule = self._problem, self._scheme.chain_rule
        diffusion = functools.partial(problem.functions.diffusion, np.float64(0.0), problem.x0)
        sigma = diffusion(start.value)
        found = carried(gradient_error, chain_rule.first @ sigma if chain_rule else sigma)
        for move in np.diag(np.ravel(error)) if problem.structure.coupled else ():
            others = (start.value + side * move.reshape(problem.model.shape) for side in (-1, 1))
            changes = (np.abs(start.gradient @ (diffusion(y) - sigma)) for y in others)
            found = found + (np.fmax(*changes) if np.isfinite(move).all() else math.inf)
        return found


def without_an_error(scheme: Scheme[OwnLevel], level: OwnLevel) -> Estimate:
    """Return what one level on the user's own steps has found."""
    problem, found = scheme.problem, level.at_the_start
    kept = [ExtrapolatedSlices([own], np.full(1, np.nan), np.ones(1)) for own in level.slices[: len(found)]]
    estimate = Estimate(
        scheme.name,
        level.steps,
        _declared(scheme, [own.values for own in found]),
        None,
        interpolant=scheme.surface(level, kept) if kept else None,
        theta=None if found[0].theta is None else _gathered(problem, [own.theta for own in found]),
        levels=(_summary(problem, level),),
    )
    return scheme.completed(estimate, level)


def _gathered(problem: Problem, by_component: Sequence[Any]) -> Any:
    """Return an array with the component first or, if Y has only one, that component's own value."""
    return np.array(by_component) if problem.model.components else by_component[0]


def _evaluated(problem: Problem, by_component: Sequence[Callable[[], Any]]) -> Any:
    """Evaluate errors that were put off until the user asked for them, and gather them by component."""
    return _gathered(problem, [own() for own in by_component])


def _declared(scheme: Scheme, by_component: list[Values]) -> Values:
    """Return the values of all components, with their derivatives by the declared states."""
    if scheme.chain_rule:
        by_component = list(map(scheme.chain_rule.declared, by_component))
    if not scheme.problem.model.components:
        return by_component[0]
    parts = [(own.value, own.gradient, own.hessian, own.sensitivities) for own in by_component]
    return Values(*map(np.array, zip(*parts, strict=True)))


def _summary(problem: Problem, level: Level) -> LevelSummary:
    y0 = _gathered(problem, [own.values.value for own in level.at_the_start])
    return LevelSummary(level.nodes, level.steps, y0, level.seconds)
