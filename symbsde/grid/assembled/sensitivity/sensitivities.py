"""Run levels with their sensitivities: by tangents wherever those are valid, and otherwise by bumps."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from symbsde.grid.assembled import level as levels
from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.sensitivity.bump import Bump
from symbsde.grid.assembled.sensitivity.direction import Direction
from symbsde.grid.assembled.sensitivity.errors import Sensitivity
from symbsde.grid.assembled.sensitivity.loop import TangentLoop
from symbsde.grid.assembled.sensitivity.stationary import stationary_tangent
from symbsde.grid.assembled.sensitivity.tangent import Tangent
from symbsde.grid.assembled.sensitivity.validity import Validity
from symbsde.grid.assembled.space.mesh import bytes_of_a_node
from symbsde.solve.budget import Budget

# Of max_bytes. Tangents that would need more are carried in groups, and u is solved again with each.
_SHARE_OF_MEMORY = 0.25


class Sensitivities:
    """Each level gets `start.sensitivities`, `sensitivity_noise` and `sensitivity_unseen`.

    Parameters are known by their numbers among the options' sensitivities.
    """

    def __init__(self, plan: AssembledPlan, first: AssembledLevel, budget: Budget) -> None:
        """`first` is a level of this plan that still has its mesh. It is given its sensitivities here."""
        self._plan, self._budget, self._levels = plan, budget, list[AssembledLevel]()
        self._directions, self._bumps = dict[int, Direction](), dict[int, Bump]()
        if variations := plan.options.sensitivities:
            self._validity = Validity(plan, first, budget)
        for number, variation in enumerate(variations):
            if self._validity.reason_to_bump(variation):
                self._bumps[number] = Bump(plan, variation, first, budget)
            else:
                self._directions[number] = Direction(plan.problem, variation)
        self._fill(first, None, {})

    def level(self, resolution: int, like: AssembledLevel) -> AssembledLevel:
        """Run a level as `level.run` does, with its sensitivities. It may raise Failure."""
        if self._directions and not self._plan.problem.stationary:
            group = next(self._groups(list(self._directions), resolution))
            level, found = self._run_with_tangents(group, resolution, like)
        else:
            level, found = levels.run(self._plan, resolution, self._budget, like), {}
        self._fill(level, like, found)
        return level

    def _groups(self, numbers: list[int], resolution: int) -> Iterator[list[int]]:
        nodes = math.prod(layout.size(resolution) for layout in self._plan.layouts)
        room = _SHARE_OF_MEMORY * self._budget.max_bytes / (nodes * bytes_of_a_node(self._plan.problem))
        size = max(int(min(room, len(numbers))), 1)
        return (numbers[start : start + size] for start in range(0, len(numbers), size))

    def _run_with_tangents(
        self, numbers: Sequence[int], resolution: int, like: AssembledLevel | None
    ) -> tuple[AssembledLevel, dict[int, Sensitivity | None]]:
        directions, tangents = [self._directions[number] for number in numbers], list[Tangent]()
        loop = functools.partial(TangentLoop, directions, tangents, self._budget)
        level = levels.run(self._plan, resolution, self._budget, like, time_loop=loop)
        return level, {number: own.sensitivity(level) for number, own in zip(numbers, tangents, strict=True)}

    def _fill(
        self, level: AssembledLevel, like: AssembledLevel | None, found: dict[int, Sensitivity | None]
    ) -> None:
        """Find those that are not yet `found`, and give the level all of them."""
        shape = (len(level.u), len(self._plan.options.sensitivities))
        level.start.sensitivities, level.sensitivity_noise, level.sensitivity_unseen = np.zeros((3, *shape))
        missing = [number for number in self._directions if number not in found]
        if level.stationary:
            for number in missing:
                tangent = stationary_tangent(self._plan, level.stationary, self._directions[number])
                found[number] = tangent.sensitivity(level)
        elif missing:
            for group in self._groups(missing, level.resolution):
                found |= self._run_with_tangents(group, level.resolution, like)[1]
        for number, own in found.items():
            if own is None:
                self._turn_to_a_bump(number, level)
            else:
                doubt = self._validity.doubt(self._directions[number].variation)
                _store(level, number, own._replace(unseen=own.unseen + doubt))
        for number, bump in self._bumps.items():
            _store(level, number, bump.of(level))
        self._levels.append(level)

    def _turn_to_a_bump(self, number: int, level: AssembledLevel) -> None:
        """The tangent is not finite. Earlier levels are bumped too, or their errors would be no series."""
        plan, budget, variation = self._plan, self._budget, self._directions.pop(number).variation
        self._bumps[number] = bump = Bump(plan, variation, level, budget)
        for earlier in self._levels:
            _store(earlier, number, bump.of(levels.run(plan, earlier.resolution, budget, earlier)))


def _store(level: AssembledLevel, number: int, found: Sensitivity) -> None:
    level.start.sensitivities[:, number] = found.value
    level.sensitivity_noise[:, number], level.sensitivity_unseen[:, number] = found.noise, found.unseen
