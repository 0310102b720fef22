"""What sampling the equation's kinks and jumps may cost on one level: see grid/error/sampled_kinks.py."""

import copy
import functools

import numpy as np

from symbsde.grid.error.sampled_kinks import (
    Differences,
    cells_slid,
    error_of_sampling,
    of_a_change,
    table_arguments,
)
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.rules.rule import StepRule
from symbsde.grid.fused.runner import FusedLevel
from symbsde.interface.functions import Array
from symbsde.interface.structure import Shape, Source
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.parameters import Variation, for_code

_BUMP = 1e-6  # of a parameter's size: it moves a kink by far less than a cell, and far more than rounding


def sampling_error(rule: StepRule, level: FusedLevel) -> float:
    """Estimate the effect on this level's Y0."""
    mesh = level.setup.mesh
    if not (shapes := _shapes_between_nodes(rule, mesh)):
        return 0.0
    differences = functools.partial(_Equation(rule, level).differences, rule.dynamics)
    return float(error_of_sampling(differences, mesh.occupation, shapes))


def sampling_errors_of_sensitivities(rule: StepRule, level: FusedLevel) -> Array:
    """Estimate the effect on each sensitivity, through the derivative of the equation by its parameter."""
    mesh, wanted = level.setup.mesh, rule.options.sensitivities
    if not (shapes := _shapes_between_nodes(rule, mesh)):
        return np.zeros(len(wanted))
    equation, occupation = _Equation(rule, level), mesh.occupation
    found = [
        error_of_sampling(
            equation.of_a_bump(variation),
            occupation,
            shapes if variation.bucket else {Shape.JUMP},  # a table's values do not move its knots
        )
        / (_BUMP * variation.size)
        for variation in wanted
    ]
    return np.array(found)


def _shapes_between_nodes(rule: StepRule, mesh: Mesh) -> set[Shape]:
    """Return those of the equation's singularities in x that this level neither fits nor averages."""
    return {
        part.shape
        for part in rule.problem.structure.singularities
        if part.source is Source.COEFFICIENT
        and not (part.at_breakpoint and rule.fits_breakpoints)
        and not (part.averaged and mesh.averages_every_table(rule.problem))
    }


class _Equation:
    """The right-hand side b . Du + tr(sigma sigma' D2u) / 2 + driver on a level's nodes, by s.

    Only its coefficients are differenced. They multiply the derivatives that u has at time 0, and the driver
    keeps the y and z of the start, since its kinks in those move with the solution.
    """

    def __init__(self, rule: StepRule, level: FusedLevel) -> None:
        self._rule, self._mesh = rule, (mesh := level.setup.mesh)
        start = rule.chain_rule.declared(level.start)
        self._y = np.float64(start.value)
        self._z = start.gradient @ rule.problem.functions.diffusion(np.float64(0.0), rule.problem.x0)
        outside, gradient = mesh.margins(level.box), mesh.slopes(level.u)
        self._gradient = np.pad(gradient, [(0, 0), *outside], "edge")
        self._hessian = np.pad(mesh.slopes(gradient), [(0, 0), (0, 0), *outside], "edge")

    def of_a_bump(self, variation: Variation) -> Differences:
        """Return the differences of what a small bump of this parameter changes, on the same nodes."""
        own, step = self._rule.dynamics, _BUMP * variation.size
        # Only the formulas are read, so a bump past a limit of the parameter, or of the start, does no harm.
        problem = copy.copy(own.problem)
        values = problem.params | {variation.name: variation.moved(problem.params[variation.name], step)}
        problem.functions = problem.model.code.functions.bound(for_code(problem.model, values))
        moved = Dynamics(problem, own.coordinates.logarithmic)
        mesh, slid = self._mesh, []
        for i in range(mesh.d):
            s = [mesh.axis(i) if k == i else start for k, start in enumerate(mesh.plan.start)]
            x = mesh.plan.map.states(np.float64(problem.T / 2), s)
            slid.append(cells_slid(table_arguments(own.problem, x), table_arguments(problem, x), len(s[i])))
        before, after = (functools.partial(self.differences, each) for each in (own, moved))
        return of_a_change(before, after, slid)

    def differences(self, dynamics: Dynamics, axis: int, times: Array, lines: slice) -> Array:
        """Return the fourth differences along the axis, on these lines of the others, as (time, node...)."""
        rule, mesh, map = self._rule, self._mesh, self._mesh.plan.map
        structure = rule.problem.structure
        if structure.autonomous and not map.form.moving:  # one time stands for all
            times = times[:1]
        nodes = [mesh.axis(i)[slice(None) if i == axis else lines] for i in range(mesh.d)]
        t, *s = grid = np.array(np.meshgrid(times, *nodes, indexing="ij"))
        driver = dynamics.problem.functions.driver(t, np.array(map.states(t, s)), self._y, self._z)

        def differenced(values: Array) -> Array:
            return np.diff(values.reshape(t.shape), 4, axis=1 + axis)

        total = differenced(driver)
        if structure.constant_coefficients:
            return total
        drift, diffusion = map.coefficients(dynamics, t.ravel(), grid[1:].reshape(mesh.d, -1))
        middles = [slice(2, -2) if i == axis else lines for i in range(mesh.d)]
        for i in range(mesh.d):
            total += differenced(drift[i]) * self._gradient[i, *middles]
            for j in range(mesh.d):
                covariance = (diffusion[i] * diffusion[j]).sum(axis=0)
                total += differenced(covariance) * self._hessian[i, j, *middles] / 2
        return total
