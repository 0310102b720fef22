"""What sampling the equation's kinks and jumps may cost on one level: see solve/sampled_kinks.py."""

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
from symbsde.grid.fused.error.occupation import occupation_of
from symbsde.grid.fused.error.runner import LevelResult
from symbsde.grid.fused.error.scheme import Scheme
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.interface.structure import Shape, Source
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.parameters import Variation, for_code

_NUDGE = 1e-6  # of a parameter's size: it moves a kink by far less than a cell, and far more than rounding


def sampling_error(scheme: Scheme, result: LevelResult) -> float:
    """Estimate the effect on this level's Y0."""
    mesh = result.level.mesh
    if not (shapes := _shapes_between_nodes(scheme, mesh)):
        return 0.0
    differences = functools.partial(_Equation(scheme, result).differences, scheme.dynamics)
    return float(error_of_sampling(differences, occupation_of(mesh, scheme.problem.schedule), shapes))


def sampling_errors_of_sensitivities(scheme: Scheme, result: LevelResult) -> Array:
    """Estimate the effect on each, through the derivative of the equation by its parameter."""
    mesh, wanted = result.level.mesh, scheme.options.sensitivities
    if not (shapes := _shapes_between_nodes(scheme, mesh)):
        return np.zeros(len(wanted))
    equation, occupation = _Equation(scheme, result), occupation_of(mesh, scheme.problem.schedule)
    found = [
        error_of_sampling(
            equation.of_a_nudge(variation),
            occupation,
            shapes if variation.bucket else {Shape.JUMP},  # a table's values do not move its knots
        )
        / (_NUDGE * variation.size)
        for variation in wanted
    ]
    return np.array(found)


def _shapes_between_nodes(scheme: Scheme, mesh: Mesh) -> set[Shape]:
    """Return those of the equation's singularities in x that this level neither fits nor averages."""
    return {
        part.shape
        for part in scheme.problem.structure.singularities
        if part.source is Source.COEFFICIENT
        and not (part.at_breakpoint and scheme.fits_breakpoints)
        and not (part.averaged and mesh.averages_every_table(scheme.problem))
    }


class _Equation:
    """The right-hand side b . Du + tr(sigma sigma' D2u) / 2 + driver on a level's nodes, by s.

    Only its coefficients are differenced. They multiply the derivatives that u has at time 0, and the driver
    keeps the y and z of the start, since its kinks in those move with the solution.
    """

    def __init__(self, scheme: Scheme, result: LevelResult) -> None:
        self._scheme, self._mesh = scheme, (mesh := result.level.mesh)
        start = scheme.declared(result.start)
        self._y = np.float64(start.value)
        self._z = start.gradient @ scheme.problem.functions.diffusion(np.float64(0.0), scheme.problem.x0)
        outside = [
            (held.start - HALO, size - HALO - held.stop)
            for held, size in zip(result.box, mesh.shape, strict=True)
        ]

        def derivatives(u: Array) -> Array:
            return np.array([np.gradient(u, step, axis=i - mesh.d) for i, step in enumerate(mesh.spacing)])

        gradient = derivatives(result.u)
        self._gradient = np.pad(gradient, [(0, 0), *outside], "edge")
        self._hessian = np.pad(derivatives(gradient), [(0, 0), (0, 0), *outside], "edge")

    def of_a_nudge(self, variation: Variation) -> Differences:
        """Return the differences of what a nudge of this parameter changes, on the same nodes."""
        own, step = self._scheme.dynamics, _NUDGE * variation.size
        # Only the formulas are read, so a nudge past a limit of the parameter, or of the start, does no harm.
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
        scheme, mesh, map = self._scheme, self._mesh, self._mesh.plan.map
        structure = scheme.problem.structure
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
