"""What the refinement study knows of a level, which is one run from T back to 0 on one mesh."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from symbsde.grid.surface.slices import Slices
from symbsde.solve.values import Values


class AtTheStart(NamedTuple):
    """What a level has found for one component at (0, x0)."""

    values: Values  # the derivatives are by the coordinates of the scheme's nodes
    rounding: float  # an estimate of the rounding error in u
    unsettled: float = 0.0  # the error that Newton's method has left in u
    theta: float | None = None  # du/dt, unless solve/theta.py can find it from the equation

    @property
    def noise(self) -> float:
        """The error of u that does not fall when the mesh is refined."""
        return self.rounding + self.unsettled


class Level:
    """The result of one run. Each kind of operator adds what its own error terms need."""

    resolution: int  # the number of nodes to a standard deviation
    nodes: int
    steps: int
    seconds: float
    at_the_start: Sequence[AtTheStart]  # by component
    slices: list[Slices]  # by component, if there is a region; a scheme may add others after those

    def greatest(self, component: int) -> float:
        """Return the greatest |u| on the nodes at time 0."""
        raise NotImplementedError

    def release(self) -> None:
        """Free the memory that only the finest level needs."""
        raise NotImplementedError


OwnLevel = TypeVar("OwnLevel", bound=Level)  # the kind of level that one operator runs
