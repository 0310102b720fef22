"""Read a surface at any turn of a periodic state. The nodes cover one, which may not be the declared."""

import functools
from collections.abc import Callable, Mapping

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.interface.functions import Array
from symbsde.solve.circles import Circle, wrapped
from symbsde.solve.interpolant import Interpolant, Reading, Refinement
from symbsde.solve.method import Estimate


def read_on_circles(plan: AssembledPlan, estimate: Estimate) -> Estimate:
    turns = {i: c.circle for i, c in enumerate(plan.coordinates) if c.circle}
    if not (turns and estimate.interpolant and estimate.jump_means):
        return estimate
    return estimate._replace(
        interpolant=_Wrapping(estimate.interpolant, turns, plan.problem.circles),
        jump_means=functools.partial(_jump_means, turns, estimate.jump_means),
    )


def _jump_means(
    turns: Mapping[int, Circle], inner: Callable[[Array, Array], Array], t: Array, x: Array
) -> Array:
    return inner(t, wrapped(turns, x))


class _Wrapping:
    """An Interpolant whose region has the declared intervals."""

    def __init__(
        self, inner: Interpolant, turns: Mapping[int, Circle], declared: Mapping[int, Circle]
    ) -> None:
        self._inner, self._turns, self.region = inner, turns, inner.region.copy()
        self.region[list(declared)] = list(declared.values())

    def at(self, t: Array, x: Array, order: int, refinement: Refinement | None = None) -> Reading:
        return self._inner.at(t, wrapped(self._turns, x), order, refinement)
