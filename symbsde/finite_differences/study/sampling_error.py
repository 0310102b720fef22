"""The error of sampling an equation whose coefficients or source have kinks or jumps between the nodes.

A level adds up the equation's right-hand side f as the trapezoidal rule does. By the Euler-Maclaurin formula,
if f' jumps by S at the share p of a cell, that rule errs by S h^2 (p^2 - p + 1/6) / 2. If f itself jumps by
J, it errs by J h (p - 1/2). Each level has another p, so several in a row may err alike by chance, and
their differences then show nothing of this error.

The fourth differences of f show it, whatever p is. Around a kink their magnitudes add up to between 2 S h and
4 S h, which is at least 48 times the error over h. Around a jump they add up to 8 J, or at least 16 times.
Where f is smooth they are of the order of the scheme's own error. Each counts by the time that X spends
in its cell.

A kink that moves, or is oblique to the axes, averages over p, and refinement shows what is left. So a fourth
difference counts only as far as it is still there at another time and a few cells along the other axes.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symbsde.finite_differences.level.mesh import Mesh
from symbsde.finite_differences.study.occupation import cell_probabilities, discounted_durations
from symbsde.finite_differences.study.runner import LevelResult
from symbsde.finite_differences.study.scheme import Scheme
from symbsde.interface.functions import Array
from symbsde.interface.kernels import HALO
from symbsde.interface.structure import Shape, Source
from symbsde.solve.narrow.features import SAFETY
from symbsde.solve.schedule import Schedule

_ERROR_PER_DIFFERENCE = {Shape.KINK: 1 / 48, Shape.JUMP: 1 / 16}
_APART = 4  # cells between the lines that are compared: the width of a fourth difference
# Of the time over which the model is simple: a kink that moves by a cell in this share of it is not standing,
# and one that stands keeps most of its size.
_A_WHILE = 1 / 4
# Shares of the horizon at which periods end. They crowd towards 0, where the law of X changes fastest.
_PERIOD_ENDS = np.array([*0.5 ** np.arange(1, 13), 0.375, 0.625, 0.75, 0.875])
_MOST_AT_ONCE = 1 << 16  # points at which the equation is evaluated


class _Periods(NamedTuple):
    """In each, both the law of X and the model change little."""

    starts: Array
    ends: Array
    other_times: Array  # a while before or after each, with no stop between


def sampling_error(scheme: Scheme, result: LevelResult) -> float:
    """Estimate the effect on this level's Y0."""
    mesh = result.level.mesh
    if not (shapes := _shapes_between_nodes(scheme, mesh)):
        return 0.0
    equation, batch = _Equation(scheme, result), max(_MOST_AT_ONCE * _APART ** (mesh.d - 1) // mesh.nodes, 1)
    total = sum(
        equation.standing_differences(axis, periods)
        for periods in _periods(scheme.problem.schedule, batch)
        for axis in range(mesh.d)
    )
    return SAFETY * max(_ERROR_PER_DIFFERENCE[shape] for shape in shapes) * total


def _shapes_between_nodes(scheme: Scheme, mesh: Mesh) -> set[Shape]:
    """Return those of the equation's singularities in x that this level neither fits nor averages."""
    return {
        part.shape
        for part in scheme.problem.structure.singularities
        if part.source is Source.COEFFICIENT
        and not (part.at_breakpoint and scheme.fits_breakpoints)
        and not (part.averaged and mesh.averages_every_table(scheme.problem))
    }


def _periods(schedule: Schedule, batch: int) -> Iterator[_Periods]:
    """Cut the horizon into periods, and yield so many at a time."""
    stretches = zip(itertools.pairwise(schedule.stops), schedule.cells, strict=True)
    simple = np.unique(np.concatenate([np.linspace(*ends, max(cells, 1) + 1) for ends, cells in stretches]))
    centres, lengths = (simple[1:] + simple[:-1]) / 2, np.diff(simple)
    edges = np.unique(np.concatenate([simple, centres, schedule.T * _PERIOD_ENDS]))
    middles, within = (edges[1:] + edges[:-1]) / 2, np.searchsorted(simple, edges[1:]) - 1
    other_times = middles + np.copysign(_A_WHILE * lengths[within], centres[within] - middles)
    for first in range(0, len(middles), batch):
        yield _Periods(*(times[first : first + batch] for times in (edges[:-1], edges[1:], other_times)))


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

    def standing_differences(self, axis: int, periods: _Periods) -> float:
        """Add up |the fourth differences along the axis that stand| times the time spent in their cells."""
        mesh, (starts, ends, other_times) = self._mesh, periods
        here = self._differences(axis, (starts + ends) / 2, slice(None, -_APART, _APART))
        there = self._differences(axis, other_times, slice(_APART, None, _APART))
        total = np.minimum(np.abs(here), np.abs(there))
        total = np.where((here * there > 0) & np.isfinite(total), total, 0.0)
        for i in reversed(range(mesh.d)):
            chances = cell_probabilities(mesh.plan, i, mesh.axis(i), starts, ends)
            if i == axis:
                chances = chances[:, 2:-2]
            else:  # each line stands for the cells up to the next
                chances = np.add.reduceat(chances, np.arange(0, chances.shape[1] - _APART, _APART), axis=1)
            total = np.einsum("p...n,pn->p...", total, chances)
        return float(total @ discounted_durations(mesh.plan, starts, ends))

    def _differences(self, axis: int, times: Array, lines: slice) -> Array:
        """Return the fourth differences along the axis, on these lines of the others, as (time, node...)."""
        scheme, mesh, map = self._scheme, self._mesh, self._mesh.plan.map
        structure = scheme.problem.structure
        if structure.autonomous and not map.form.moving:  # one time stands for all
            times = times[:1]
        nodes = [mesh.axis(i)[slice(None) if i == axis else lines] for i in range(mesh.d)]
        t, *s = grid = np.array(np.meshgrid(times, *nodes, indexing="ij"))
        driver = scheme.problem.functions.driver(t, np.array(map.states(t, s)), self._y, self._z)

        def differenced(values: Array) -> Array:
            return np.diff(values.reshape(t.shape), 4, axis=1 + axis)

        total = differenced(driver)
        if structure.constant_coefficients:
            return total
        drift, diffusion = map.coefficients(scheme.dynamics, t.ravel(), grid[1:].reshape(mesh.d, -1))
        middles = [slice(2, -2) if i == axis else lines for i in range(mesh.d)]
        for i in range(mesh.d):
            total += differenced(drift[i]) * self._gradient[i, *middles]
            for j in range(mesh.d):
                covariance = (diffusion[i] * diffusion[j]).sum(axis=0)
                total += differenced(covariance) * self._hessian[i, j, *middles] / 2
        return total
