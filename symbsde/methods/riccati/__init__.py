"""For a linear-quadratic model, in which u = c + g . e + e' M e / 2 with e = x - x0.

The drift is b + A e. The driver is f + r y + p . v + v' Q v / 2 in v = (e, z), and z = sigma' (g + M e), so
that v = v0 + L e. Equating powers of e gives, with the time running backwards,

    M' = A' M + M A + L' Q L + r M
    g' = A' g + M b + L' (p + Q v0) + r g
    c' = b . g + trace(sigma' M sigma) / 2 + f + (p + Q v0 / 2) . v0 + r c

The error is the change from an integration with a looser tolerance and longer steps.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from symbsde.errors import InstabilityError
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, Method, Trial
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem
from symbsde.solve.values import Values

_TOLERANCES = (1e-5, 1e-8, 1e-11, 1e-13)  # relative, of a step
_BY_ACCIDENT = 10.0  # tolerances, which count as error too: two integrations may agree by chance
_NEGLIGIBLE = (
    1e-3  # of the largest entry of M, or of g, or of c: the least size that a step is judged against
)
_FAR = 2.0**200  # an affine function's slope is exact from a point this far, whatever the units
_INSIDE = 1e-12  # of a stretch: a coefficient that jumps at its end is read on its own side
_EXPLODED = 1e8  # times the size that the data alone would give M
_A_STEP, _A_CUBE, _AN_ENTRY = 1e-3, 3e-9, 200e-6  # work: see solve/budget.py


def _affine(function: Callable[[Array], Array], centre: Array) -> tuple[Array, Array]:
    """Its value at the centre, and its matrix."""
    values = function(centre[:, None] + _FAR * np.eye(len(centre), len(centre) + 1))
    return values[:, -1], (values[:, :-1] - values[:, -1:]) / _FAR


class _Coefficients:
    def __init__(self, problem: Problem, time: float) -> None:
        functions, d, x0, t, y = problem.functions, problem.d, problem.x0, np.float64(time), np.float64(0.0)
        z, slopes = np.zeros(problem.m), (functions.driver_dx, functions.driver_dz)
        self.sigma = functions.diffusion(t, x0)
        self.b, self.A = _affine(lambda x: functions.drift(t, x), x0)
        self.f, self.r = functions.driver(t, x0, y, z), functions.driver_dy(t, x0, y, z)
        self.p, self.Q = _affine(
            lambda v: np.vstack([by(t, v[:d], y, v[d:]) for by in slopes if by]), np.append(x0, z)
        )

    def rates(self, c: float, g: Array, M: Array) -> Array:
        L, v0 = np.vstack([np.eye(len(g)), self.sigma.T @ M]), np.append(0 * g, g @ self.sigma)
        half, Qv = M @ self.A + L.T @ (self.Q @ L) / 2 + self.r * M / 2, self.Q @ v0
        noise = np.sum(L[len(g) :].T * self.sigma) / 2
        by_c = self.b @ g + noise + self.f + (self.p + Qv / 2) @ v0 + self.r * c
        by_g = g @ self.A + M @ self.b + (self.p + Qv) @ L + self.r * g
        return np.concatenate([[by_c], by_g, (half + half.T).ravel()])


class _Equations:
    """c, g and M are kept in one vector."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget, d, T = problem, budget, problem.d, np.float64(problem.T)
        self._fixed = _Coefficients(problem, 0.0) if problem.structure.autonomous else None
        self._work = _A_STEP + _A_CUBE * (d + problem.m) ** 3 + _AN_ENTRY * d * (not self._fixed)
        g, M = _affine(lambda x: problem.functions.terminal_dx(T, x), problem.x0)
        self._terminal = np.concatenate([[problem.functions.terminal(T, problem.x0)], g, M.ravel()])
        sources = [self._rates(t, 0 * self._terminal) for t in np.linspace(0.0, T, 7)]
        self._data = np.abs(self._terminal) + T * np.abs(sources).max(axis=0)
        if not np.isfinite(self._data).all():
            raise GiveUp("the coefficients are not finite; check the parameters")

    def _parts(self, flat: Array) -> tuple[float, Array, Array]:
        d = self._problem.d
        return float(flat[0]), flat[1 : d + 1], flat[d + 1 :].reshape(d, d)

    def _rates(self, t: float, flat: Array) -> Array:
        return (self._fixed or _Coefficients(self._problem, t)).rates(*self._parts(flat))

    def integrate(self, tolerance: float, fewest: int) -> tuple[Values, int, Array]:
        """On at least so many steps to a cell. It also gives its steps, and how large c, g and M get."""
        from scipy.integrate import DOP853

        problem, budget, flat, steps = self._problem, self._budget, self._terminal, 0
        greatest = np.zeros(len(flat))
        stretches = zip(itertools.pairwise(problem.schedule.stops), problem.schedule.cells, strict=True)
        for (early, late), cells in reversed(list(stretches)):
            span, longest = late - early, (late - early) / (fewest * max(cells, 1))

            def rates(left: float, flat: Array, late: float = late, span: float = span) -> Array:
                return self._rates(late - span * min(max(left / span, _INSIDE), 1 - _INSIDE), flat)

            stepper = DOP853(rates, 0.0, flat, span, longest, tolerance, first_step=longest / 2)
            while stepper.status == "running":
                budget.reserve(f"{steps + 1:,} steps", self._work, 160.0 * len(flat))
                budget.tick(1 - (late - stepper.t) / problem.T)
                stepper.atol = (
                    tolerance * _NEGLIGIBLE * self._sizes(np.abs(flat) + longest * np.abs(stepper.f))
                )
                stepper.step()
                budget.spend(self._work)
                flat, steps, greatest = stepper.y, steps + 1, np.maximum(greatest, np.abs(stepper.y))
            if stepper.status == "failed":
                self._fail(late - stepper.t, flat)
        return Values(*self._parts(flat)), steps, np.array([np.max(part) for part in self._parts(greatest)])

    def _sizes(self, sizes: Array) -> Array:
        """For each entry, the largest of its part."""
        parts = self._parts(np.maximum(sizes, self._data))
        return np.repeat([np.max(part) + 1e-280 for part in parts], [np.size(part) for part in parts])

    def _fail(self, time: float, flat: Array) -> None:
        if (
            self._problem.structure.nonlinear_in_z
            and np.abs(self._parts(flat)[2]).max() > _EXPLODED * self._parts(self._data)[2].max()
        ):
            raise InstabilityError(
                f"the solution explodes at t = {time:.4g}, where Riccati's equation has a pole; "
                "shorten T, or weaken the driver's quadratic term",
                time,
            )
        raise GiveUp(
            f"Riccati's equation cannot be followed past t = {time:.4g}; check the coefficients there"
        )


def _estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    equations = _Equations(problem, budget)
    last = None
    sigma = problem.functions.diffusion(np.float64(0.0), problem.x0)
    for fewest, tolerance in enumerate(_TOLERANCES, 2):
        found, steps, (size, steepest, most_curved) = equations.integrate(tolerance, fewest)
        if last is not None:
            change, floor = found - last, _BY_ACCIDENT * tolerance
            z_size = (np.abs(found.gradient) @ np.abs(sigma)).max() + size / problem.T**0.5
            z_error = np.abs(change.gradient) @ np.abs(sigma) + floor * z_size
            yield Estimate(
                RICCATI.name,
                steps,
                found,
                abs(change.value) + floor * size,
                z_error,
                gradient_error=np.abs(change.gradient) + floor * steepest,
                hessian_error=np.abs(change.hessian) + floor * most_curved,
            )
        last = found
    raise GiveUp("rounding allows no more; loosen rtol")


RICCATI = Method("riccati", math.inf, frozenset(), _estimates, Trial(patience=10.0))
