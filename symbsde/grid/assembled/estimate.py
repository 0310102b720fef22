"""From the levels so far: extrapolate each component, and add up its errors and those of its derivatives."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.grid.assembled.data import as_declared
from symbsde.grid.assembled.error.narrow import narrow_features
from symbsde.grid.assembled.error.regularity import has_jumping_coefficients, regularity_of, stepped_axes
from symbsde.grid.assembled.error.terms import ERROR_TERMS, FREE_BOUNDARY
from symbsde.grid.assembled.level import Level, reads_theta
from symbsde.grid.assembled.plan.offsets import offsets_at, offsets_of
from symbsde.grid.assembled.plan.plan import Plan
from symbsde.grid.assembled.space.knock_in import nodes_in, own_side
from symbsde.grid.assembled.surface import jump_means, surface_of
from symbsde.grid.assembled.survey.contact import is_at_contact, through_rebates
from symbsde.grid.assembled.terms import jets_of
from symbsde.grid.error.hessian import Judge, by_levels, hessian_error, roughness, with_sharp_kinks
from symbsde.grid.error.richardson import ACROSS_A_CELL, KEPT, SLACK, SQUARED, Richardson
from symbsde.grid.surface.local_polynomials import ExtrapolatedSlices
from symbsde.interface.form import BY_GRADIENT, GRADIENT
from symbsde.interface.functions import Array
from symbsde.solve import regularity
from symbsde.solve.extrapolation import MIN_LEVELS, STALLED_SAFETY
from symbsde.solve.method import Estimate, greater_part
from symbsde.solve.narrow.surface import WithNarrowPayments
from symbsde.solve.regularity import Regularity
from symbsde.solve.values import Values


class _Component(NamedTuple):
    start: Values
    errors: Values  # of each of those
    error_parts: dict[str, float]
    z_gradient_error: Array  # the gradient's error as far as Z feels it, which is without any sharp kinks
    theta: float
    theta_error: float
    slices: ExtrapolatedSlices | None
    settled: bool


def _of(values: Values, k: int) -> Values:
    return Values(values.value[k], values.gradient[k], values.hessian[k], values.sensitivities[k])


class Estimator:
    def __init__(self, plan: Plan, first: Level, far_field: Values) -> None:
        self._plan, self._problem, self._options = plan, plan.problem, plan.options
        self._far_field, self._narrow = far_field, narrow_features(plan, first.size)
        self._mesh_errors = np.full(plan.problem.model.n, math.inf)
        self._extrapolated: list[Array] = []  # by component: the levels' weights in the last two estimates
        # By axis, in x: the distance over which u may change by as much as its error.
        self._lengths = plan.first_sharpness * plan.scales * [c.dx_dw(c.start) for c in plan.coordinates]

    def extrapolate(self, levels: list[Level]) -> bool:
        """Take the levels so far, and return whether their differences alone leave the tolerance in reach."""
        last, self._levels, self._extrapolated = levels[-1], levels, []
        self._known, is_a_series = regularity_of(self._plan, levels[-3:])
        # The added diffusion makes up the real one to a total that shrinks with the cell. While it does, the
        # levels lead to the solution without the real one.
        resolutions = [level.resolution for level in levels]
        self._richardson = Richardson(resolutions, is_a_series, last.findings.masked)
        for k, values in enumerate(np.array([level.start.value for level in levels]).T):
            error, weights = self._richardson(values, last.noise[k], self._known)
            if error == math.inf:  # levels that have stopped converging cast doubt on an earlier estimate too
                error = self._mesh_errors[k] + STALLED_SAFETY * np.ptp(values[-MIN_LEVELS:])
            elif has_jumping_coefficients(self._problem):
                error = max(error, self._richardson.with_two_orders(weights[-1], values))
            self._mesh_errors[k] = error
            self._extrapolated.append(weights)
        sizes = np.abs(last.start.value) + self._mesh_errors
        return bool((self._mesh_errors <= self._options.tolerance(np.nan_to_num(sizes, posinf=0.0))).all())

    def estimate(self) -> Estimate:
        """Of the levels that were last extrapolated. The last of those must still have its mesh."""
        problem, plan, levels, last = self._problem, self._plan, self._levels, self._levels[-1]
        self._at_contact = is_at_contact(last.mesh)
        competing = {
            "narrow features": self._narrow.weight_missed(offsets_of(plan.coordinates, last.axes), last.start)
        }
        adding = {"far field": np.abs(self._far_field.value)}
        for term in ERROR_TERMS:
            (competing if term.competes else adding)[term.name] = through_rebates(
                problem, term.of(plan, last), last.size + last.mesh.least_size
            )
        parts = [
            self._component(
                k,
                *(
                    {name: _or_infinite(own[k]) for name, own in terms.items()}
                    for terms in (competing, adding)
                ),
            )
            for k in range(problem.model.n)
        ]
        start, errors = (
            self._gathered_values([getattr(part, name) for part in parts]) for name in ("start", "errors")
        )
        thetas = [
            self._gathered([getattr(part, name) for part in parts]) for name in ("theta", "theta_error")
        ]
        return Estimate(
            plan.operator.name,
            last.steps,
            start,
            errors.value if problem.model.components else float(errors.value),
            self._z_error(start, errors.value, self._gathered([part.z_gradient_error for part in parts])),
            all(part.settled for part in parts),
            sensitivity_errors=tuple(errors.sensitivities.T),
            interpolant=self._surface([part.slices for part in parts if part.slices]),
            theta=thetas[0] if reads_theta(problem) else None,
            theta_error=thetas[1] if reads_theta(problem) else None,
            jump_means=functools.partial(jump_means, last.slices[len(parts) :]),
            gradient_error=errors.gradient,
            hessian_error=errors.hessian,
            error_parts=self._error_parts(parts),
            levels=tuple(level.summary(problem) for level in levels),
        )

    def _error_parts(self, components: list[_Component]) -> dict[str, Any]:
        """Leave out the parts that no component has, but for the mesh's."""
        found = {name: [own.error_parts[name] for own in components] for name in components[0].error_parts}
        return {name: self._gathered(parts) for name, parts in found.items() if name == "mesh" or any(parts)}

    def _gathered(self, by_component: Sequence[Any]) -> Any:
        """Return an array with the component first; or for a single Y, that component's."""
        return np.asarray(as_declared(self._problem, np.array(by_component)))[()]

    def _gathered_values(self, by_component: Sequence[Values]) -> Values:
        fields = dataclasses.fields(Values)
        return Values(
            *(self._gathered([getattr(own, field.name) for own in by_component]) for field in fields)
        )

    def _surface(self, components: list[ExtrapolatedSlices]) -> WithNarrowPayments | None:
        plan, last = self._plan, self._levels[-1]
        if (surface := surface_of(plan, components, last.resolution)) is None:
            return None
        nodes = offsets_of(plan.coordinates, last.axes)
        return WithNarrowPayments(
            surface, self._narrow, nodes, functools.partial(offsets_at, plan.coordinates)
        )

    def _component(self, k: int, competing: dict[str, float], adding: dict[str, float]) -> _Component:
        plan, options, last = self._plan, self._options, self._levels[-1]
        starts = [_of(level.start, k) for level in self._levels]
        of_levels, (before, weights) = self._mesh_errors[k], self._extrapolated[k]
        first, *rest = (float(w) * start for w, start in zip(weights[-KEPT:], starts[-KEPT:], strict=True))
        start, unseen, contact = sum(rest, first), max(competing.values()), adding[FREE_BOUNDARY]
        error_parts = greater_part({"mesh": of_levels, **competing}) | adding
        error = sum(error_parts.values())

        across_a_cell = unseen + ACROSS_A_CELL * contact * self._at_contact[k]
        gradient_error = self._gradient_error(k, weights, error, across_a_cell)
        start.sensitivities, sensitivity_errors = self._sensitivities(k, error, contact)
        sizes = np.append(self._lengths, [one.size for one in options.sensitivities])
        slopes = np.append(start.gradient, start.sensitivities) * sizes
        slope_errors = np.append(gradient_error, sensitivity_errors) * sizes
        settled = bool((slope_errors <= SLACK * options.tolerance(abs(start.value) + np.abs(slopes))).all())
        slices = None
        if plan.region is not None:
            kept = [level.slices[k] for level in self._levels[-KEPT:]]
            slices = ExtrapolatedSlices(kept, before[-KEPT:], weights[-KEPT:])
            settled = settled and slices.has_settled(plan.region, plan.problem.T, options, start.value)

        judge = self._richardson.judge(weights, self._known.of_derivative().of_derivative())
        is_noiseless = np.isin(range(plan.problem.d), list(last.findings.unresolved))
        is_noiseless &= bool(plan.problem.structure.singularities)
        of_gradient = with_sharp_kinks(gradient_error, error, self._lengths / last.resolution, is_noiseless)
        errors = Values(
            error, of_gradient, self._hessian_error(k, judge, start, of_gradient), sensitivity_errors
        )
        theta = weights @ [level.theta[k] for level in self._levels]
        theta_error = self._theta_error(k, judge, theta, errors) if reads_theta(plan.problem) else 0.0
        return _Component(start, errors, error_parts, gradient_error, theta, theta_error, slices, settled)

    def _gradient_error(self, k: int, weights: Array, error: float, across_a_cell: float) -> Array:
        """Its own levels judge it, but it is at least Y0's errors divided by a length or a cell."""
        last, lengths, known = self._levels[-1], self._lengths, self._known.of_derivative()
        gradients = np.array([level.start.gradient[k] for level in self._levels]).T
        of_levels = [
            self._richardson.error_under(weights, own, last.noise[k] / length, known)
            for own, length in zip(gradients, lengths, strict=True)
        ]
        found: Array = np.max([of_levels, error / lengths, across_a_cell * last.resolution / lengths], axis=0)
        return found + np.abs(self._far_field.gradient[k])

    def _z_error(self, start: Values, error: Any, gradient_error: Array) -> Array:
        """Z = Du sigma, and sigma may depend on y."""
        problem, zero = self._problem, np.float64(0.0)
        sigma = problem.functions.diffusion(zero, problem.x0, start.value)
        found: Array = np.where(sigma != 0, gradient_error[..., None] * np.abs(sigma), 0.0).sum(axis=-2)
        for move in np.diag(np.ravel(error)) if problem.structure.coupled else ():
            others = (start.value + side * as_declared(problem, move) for side in (-1, 1))
            changes = (
                np.abs(start.gradient @ (problem.functions.diffusion(zero, problem.x0, y) - sigma))
                for y in others
            )
            found = found + (np.fmax(*changes) if np.isfinite(move).all() else math.inf)
        return found

    def _hessian_error(self, k: int, judge: Judge, start: Values, gradient_error: Array) -> Array:
        last, lengths = self._levels[-1], self._lengths
        hessians = np.array([level.start.hessian[k] for level in self._levels])
        found = hessian_error(
            judge, hessians, start.hessian, last.noise[k], lengths, np.outer(gradient_error, 1 / lengths)
        )
        box = own_side(self._problem, k, last.axes, self._problem.x0)
        found += roughness(nodes_in(box, last.axes), last.u[k][box], self._problem.x0)
        found += np.abs(self._far_field.hessian[k])
        return found

    def _theta_error(self, k: int, judge: Judge, theta: float, errors: Values) -> float:
        """Its own levels judge it, but it is at least what the other errors change in the equation."""
        problem, last = self._problem, self._levels[-1]
        if problem.stationary:
            return 0.0
        thetas = np.array([level.theta[k] for level in self._levels])
        own = by_levels(judge, thetas, theta, last.noise[k] / problem.T)
        weights = np.abs(last.mesh.terms.rows[k, BY_GRADIENT:, last.mesh.start_node])
        sizes = jets_of(
            Values(*(np.array([part]) for part in (errors.value, errors.gradient, errors.hessian)))
        )[0, GRADIENT:]
        return float(max(own, errors.value / problem.T + weights[weights > 0] @ sizes[weights > 0]))

    def _sensitivities(self, k: int, error: float, contact: float) -> Array:
        """Return them and their errors. Each is extrapolated by itself."""
        last, found = self._levels[-1], []
        strays = contact or any(one.kind.code.bends for one in self._plan.landings)
        known: Regularity = regularity.STRAY_JUMPS if strays else self._known.of_derivative()
        # A bump takes no landing across such a step, so no level sees what moving it does.
        blind = math.inf if self._options.sensitivities and stepped_axes(self._plan, last.resolution) else 0.0
        for number, (variation, noise) in enumerate(
            zip(self._options.sensitivities, last.sensitivity_noise[k], strict=True)
        ):
            values = np.array([level.start.sensitivities[k, number] for level in self._levels])
            own, (_, weights) = self._richardson(values, noise, known)
            own = max(own, SQUARED * error / variation.size, blind) + last.sensitivity_unseen[k, number]
            found.append((weights @ values, own + noise))
        return np.reshape(found, (-1, 2)).T


def _or_infinite(error: float) -> float:
    return math.inf if math.isnan(error) else float(error)
