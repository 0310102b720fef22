"""What is chosen once for all levels. It comes of where X goes, which only a first solution tells."""

import dataclasses
import functools
import math

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES, Block
from symbsde.interface.structure import Source
from symbsde.methods.monotone.kernels import BY_GRADIENT, BY_VALUE
from symbsde.methods.monotone.layout import Grading, Layout, lay_out, limits
from symbsde.methods.monotone.mesh import Mesh
from symbsde.methods.monotone.survey import Law
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

# In spreads: how far the domain reaches at first, on a line and in more states; and X, and an automatic
# region.
_RADIUS, _LIKELY, _AUTO_REGION = (12.0, 6.5), 5.0, 3.5
_TRAVEL_SHARE, _RESTING_SHARE = 1 / 4, 1e-2  # the least scale: of the travel; and of the start, or of 1
_MOST_LOGARITHMIC_SCALE = 0.5  # differences in x lose their accuracy on cells that span a factor of e
_CORRIDOR_SHARE = 1 / 3
_ALIKE = 1.5  # the factor within which a pilot's scale confirms its plan's
_WIDTHS = 10.0 ** np.arange(-2.0, 0.1, 0.5)  # of the start, over which xi is differenced for a first guess


@dataclasses.dataclass(frozen=True)
class Plan:
    problem: Problem
    options: Options
    law: Law
    radius: float
    density: float  # steps over the horizon, at resolution 2
    narrower: tuple[Layout, ...] = ()  # whose nodes it keeps

    @functools.cached_property
    def spread(self) -> Array:
        travel, resting = np.ptp(self.law.path, axis=1), _RESTING_SHARE * _sizes(self.problem)
        spread: Array = np.maximum(self.law.spread, _TRAVEL_SHARE * travel)
        return np.where(spread > 1e-9 * resting, spread, resting)

    @functools.cached_property
    def gradings(self) -> list[Grading]:
        problem, found = self.problem, []
        for i, spread in enumerate(self.spread.tolist()):
            low = problem.low[i] if _is_logarithmic(problem, i) else None
            width = np.ptp(
                Grading(problem.x0[i], low, 1.0).offset(np.array([end.x for end in limits(problem, i)]))
            )
            most = min(_CORRIDOR_SHARE * width, math.inf if low is None else _MOST_LOGARITHMIC_SCALE)
            found.append(Grading(problem.x0[i], low, min(spread, most)))
        return found

    @functools.cached_property
    def region(self) -> Array | None:
        if not isinstance(self.options.region, str):
            return self.options.region
        offsets = self.law.path + _AUTO_REGION * self.spread[:, None] * [-1, 1]
        box = np.array(
            [grading.at_offset(ends) for grading, ends in zip(self.gradings, offsets, strict=True)]
        )
        return self.problem.confine(np.clip(box.T, self.problem.low, self.problem.high).T)

    def _reach(self, spreads: float) -> Array:
        """(axis, side): offsets, so far beyond the law's path and any region that was given."""
        ends = self.law.path.copy()
        if isinstance(region := self.options.region, np.ndarray):
            for i, grading in enumerate(self.gradings):
                low, high = grading.offset(self.problem.confine(region)[i])
                ends[i] += min(low, 0.0), max(high, 0.0)
        reach: Array = ends + spreads * self.spread[:, None] * [-1, 1]
        return reach

    @functools.cached_property
    def layouts(self) -> tuple[Layout, ...]:
        reach, within = self._reach(self.radius), self.narrower or [None] * self.problem.d
        return tuple(
            lay_out(self.problem, i, grading, reach[i], within[i]) for i, grading in enumerate(self.gradings)
        )

    def widened(self) -> "Plan":
        return dataclasses.replace(self, radius=2 * self.radius, narrower=self.layouts)

    def likely(self, mesh: Mesh) -> Array:
        inside = np.ones(mesh.shape, bool)
        for grading, x, (low, high) in zip(
            self.gradings, np.ix_(*mesh.axes), self._reach(_LIKELY), strict=True
        ):
            inside &= (grading.offset(x) >= low) & (grading.offset(x) <= high)
        return inside

    @functools.cached_property
    def follows_kinks(self) -> tuple[bool, bool]:
        """Whether nodes lie on all those of the terminal value; and on all others."""
        code, structure = self.problem.model.code.equation, self.problem.structure
        assert code
        followed = [axis >= 0 and self.layouts[axis].follows_kinks for axis in code.switch_axes]
        tabulated = {use.source for use in structure.table_uses if use.states}
        return (
            all(followed[: code.terminal_switches]) and Source.TERMINAL not in tabulated,
            all(followed[code.terminal_switches :]) and not tabulated - {Source.TERMINAL},
        )

    def is_confirmed_by(self, other: "Plan") -> bool:
        ratios = other.spread / self.spread
        beyond = np.abs(other.law.path - self.law.path).max(axis=1) / self.spread
        return bool((np.maximum(ratios, 1 / ratios) < _ALIKE).all() and (beyond < _ALIKE).all())


def _is_logarithmic(problem: Problem, i: int) -> bool:
    """So is a state on whose lower edge the terminal value is infinite: X cannot be meant to get there."""
    if i in problem.structure.logarithmic or not -math.inf < problem.low[i] < problem.x0[i]:
        return i in problem.structure.logarithmic
    x = np.where(np.arange(problem.d) == i, problem.low, problem.x0)
    return problem.high[i] == math.inf and not np.isfinite(
        problem.functions.terminal(np.float64(problem.T), x)
    )


def _sizes(problem: Problem) -> Array:
    """Of each w."""
    return np.array([1.0 if _is_logarithmic(problem, i) else abs(x) or 1.0 for i, x in enumerate(problem.x0)])


def first_guess(problem: Problem, options: Options) -> Plan:
    """From the linearisation at the start about the terminal value, with either sign of its Hessian."""
    d, code, T = problem.d, problem.model.code.equation, np.float64(problem.T)
    assert code
    pairs = [(i, j) for i in range(d) for j in range(i, d)]
    jets, terms = np.zeros((1 + d + len(pairs), LANES)), np.zeros((2 + d + len(pairs), LANES))
    dx_dw = np.array(
        [x - problem.low[i] if _is_logarithmic(problem, i) else 1.0 for i, x in enumerate(problem.x0)]
    )
    widths = np.resize(_WIDTHS, LANES) / 2
    jets[0] = problem.functions.terminal(T, problem.x0)
    for i, size in enumerate(_sizes(problem) * dx_dw):
        step = np.outer(np.arange(d) == i, size * widths)
        below, above = (problem.functions.terminal(T, problem.x0[:, None] + k * step) for k in (-1, 1))
        jets[1 + i] = (above - below) / (2 * step[i])
        jets[1 + d + pairs.index((i, i))] = (
            (above - 2 * jets[0] + below) / step[i] ** 2 * np.resize([1, -1], LANES)
        )
    code.terms(
        terms,
        np.repeat(problem.x0[:, None], LANES, axis=1),
        jets,
        Block(time=T / 2, parameters=problem.parameter_array),
    )

    def typical(row: int) -> float:
        sizes = np.sort(np.abs(terms[row][np.isfinite(terms[row]) & (terms[row] != 0)]))
        return float(sizes[len(sizes) // 2]) if len(sizes) else 0.0

    horizon = 1 / (typical(BY_VALUE) or 1.0) if problem.stationary else problem.T
    variance = np.array([2 * typical(BY_GRADIENT + d + pairs.index((i, i))) for i in range(d)])
    speed = np.array([typical(BY_GRADIENT + i) for i in range(d)])
    spread = np.maximum(np.sqrt(variance * horizon), _TRAVEL_SHARE * speed * horizon) / dx_dw
    spread = np.where(dx_dw != 1, np.minimum(spread, 1.0), spread)
    return Plan(problem, options, Law(spread, np.zeros((d, 2))), _RADIUS[d > 1], 0.0)
