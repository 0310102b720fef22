"""Which parameters have a valid tangent. `reason_to_bump` lists every case in which one has not."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from symbsde.errors import ModelError, OptionError
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.boundaries import Kind
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity.bump import bumped_level
from symbsde.grid.assembled.sensitivity.direction import tangent_code
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.interface.functions import Array
from symbsde.solve.budget import Budget
from symbsde.solve.parameters import Variation
from symbsde.solve.problem import Problem

# Of a parameter. Over this step, curvature and rounding change the slope of a smooth Y0 about equally.
_STEP = 1e-7
# Relative. A slope that changes by more than rtol is taken for a kink, with rtol kept within these.
_KINK = (1e-5, 1e-4)
_LONG_STEP, _UNCHANGED = 1e-4, 1e-8  # a step of a parameter, and the relative change that is then rounding
_GOLDEN = (math.sqrt(5) - 1) / 2  # the fractional parts of its multiples are all far apart
_BEYOND = 1.25  # times an open end's offset: where a landing beyond it is tried


def refuse_steps_that_pass_the_nodes(problem: Problem, variations: Sequence[Variation]) -> None:
    """Raise an OptionError for a parameter that has neither a valid tangent nor a valid bump.

    The data are sampled at points that move with the nodes. A small bump takes a jump of the data past none
    of them, so every level would lack the point mass that the jump gives to the sensitivity.
    """
    for variation in variations:
        code, values = tangent_code(problem), [problem.params[name] for name in problem.model.defaults]
        tables = (values[table] for position, table in code.passing_knots if position == variation.position)
        if variation.position in code.passing_steps or any(
            table.kind == "step" and table.values.size > 1 for table in tables
        ):
            raise OptionError(
                f"Y0 cannot be differentiated by {variation.name!r}: it moves a jump of the data that the "
                "nodes do not follow, since that is a table's, depends on y or t, or lies across the axes; "
                "leave it out of sensitivities, and take the difference of two solves"
            )


class Validity:
    """It makes its trials on the first level, and for all parameters at once."""

    def __init__(self, plan: AssembledPlan, first: AssembledLevel, budget: Budget) -> None:
        self._plan, self._first, self._budget = plan, first, budget
        self._code = code = tangent_code(plan.problem)
        moving = {*code.moving_anchors, *code.moving_steps, *code.moving_kinks}
        self._candidates = [one for one in plan.options.sensitivities if one.position not in moving]
        # Without noise at the start, any kink of u may lie on it.
        self._is_noiseless = bool(first.findings.unresolved and plan.problem.structure.singularities)
        self._suspects = [
            one for one in self._candidates if self._is_noiseless or one.position in code.may_be_kinked
        ]

    def reason_to_bump(self, variation: Variation) -> str | None:
        """Return why the tangent is not valid; or None, if it is, provided that it turns out finite."""
        if variation.position in self._code.moving_anchors:
            return "it moves the start, a barrier, a wall or an edge, and a tangent's nodes stand still"
        if variation.position in self._code.moving_steps:
            return "it moves a discontinuity or a table's knots, whose derivative has a point mass"
        if variation.position in self._code.moving_kinks:
            return "it moves a kink that is not averaged over cells, so the derivative has a step on a node"
        if self._any_reshapes_open_ends and self._reshapes_open_ends([variation]):
            return "it changes how u is continued beyond an open end, which a tangent takes as given"
        if variation in self._suspects and not self._is_smooth:
            return "Y0 may have a kink at this value, or no other side, and a tangent would give one slope"
        return None

    def doubt(self, variation: Variation) -> Array | float:
        """Return by component how far the slopes on the two sides of this value may differ."""
        return self._bend / variation.size if variation in self._suspects else 0.0

    def _moved(self, variations: Sequence[Variation], share: float) -> Problem:
        """Each moves by a multiple of its own, from 1 to 2 and of either sign, so that ties are broken."""
        problem, params = self._plan.problem, dict(self._plan.problem.params)
        for number, one in enumerate(variations):
            multiple = (-1) ** number * (1 + number * _GOLDEN % 1)
            params[one.name] = one.moved(params[one.name], multiple * share * one.size)
        return Problem(problem.model, params, *problem.arguments)

    @functools.cached_property
    def _sides(self) -> Array:
        """The changes of Y0 over a step back and a step forward, each divided by the step."""
        plan, first = self._plan, self._first

        def start(side: int) -> Array:
            other = self._moved(self._suspects, side * _STEP)
            return self._near_the_start(bumped_level(plan, first, other, self._budget))

        try:
            # A stationary level starts from the first one's solution, and so settles further than that did.
            middle = start(0) if plan.problem.stationary else self._near_the_start(first)
            return np.array([middle - start(-1), start(1) - middle]) / _STEP
        except (ModelError, OptionError):  # a parameter is at the end of its range
            return np.full((2, len(first.u)), np.nan)

    def _near_the_start(self, level: AssembledLevel) -> Array:
        """Return the mean of u on the nodes about the start; or Y0, if a kink of u may lie between them.

        A level's Y0 has a slight kink of its own wherever a node passes the start, as a strike's may.
        """
        if self._is_noiseless:
            return np.asarray(level.start.value)
        mesh = self._first.mesh
        near = (
            slice(part.start - live.start, part.stop - live.start)
            for part, live in zip(mesh.around_the_start(1), mesh.live, strict=True)
        )
        return np.asarray(level.u[:, *near].reshape(len(level.u), -1).mean(axis=1))

    @property
    def _bend(self) -> Array:
        return np.asarray(np.ptp(self._sides, axis=0))

    @property
    def _is_smooth(self) -> bool:
        options = self._plan.options
        size = self._first.size + np.abs(self._sides).max(axis=0) + options.atol / options.relative
        return bool((self._bend <= np.clip(options.relative, *_KINK) * size).all())

    @functools.cached_property
    def _any_reshapes_open_ends(self) -> bool:
        plan = self._plan
        is_continued = plan.operator.is_monotone or plan.landings or any(plan.problem.structure.mapped_states)
        return bool(is_continued) and self._reshapes_open_ends(self._candidates)

    def _reshapes_open_ends(self, variations: Sequence[Variation]) -> bool:
        try:
            moved = self._continuation(self._moved(variations, _LONG_STEP))
        except (ModelError, OptionError):
            return True
        return not np.allclose(moved, self._usual_continuation, rtol=_UNCHANGED, atol=0.0, equal_nan=True)

    @functools.cached_property
    def _usual_continuation(self) -> Array:
        return self._continuation(self._plan.problem)

    def _continuation(self, problem: Problem) -> Array:
        """Return what the open ends make of a rising u: its slopes there, and its weights beyond them.

        Both follow the growth of the problem's data: see plan/boundaries.py and space/axis.py.
        """
        plan = self._plan
        mesh = Mesh(plan, problem, plan.layouts, self._first.resolution, together=False)
        mesh.u[...] = np.arange(mesh.count)
        mesh.linearise(0.0)
        found = [np.empty(0)]
        for i, (axis, c) in enumerate(zip(mesh.axes, plan.coordinates, strict=True)):
            for node in (node for node, kind in axis.ends if kind is Kind.OPEN):
                found.append(mesh.terms.jets[:, 1 + i, mesh.face(i, node)].ravel())
                if plan.landings or any(problem.structure.mapped_states):
                    found.append(axis.weights(c.state(_BEYOND * c.offset(axis.x[[node]])))[1][0])
        return np.concatenate(found)
