"""What all the levels of a study share, as far as it is the same for every operator."""

import abc
from typing import ClassVar

from symbsde.grid.plan.marginals import Marginals
from symbsde.interface.functions import Array
from symbsde.solve.dynamics import Dynamics


class Plan(abc.ABC):
    """Where X goes, and the domain that holds it. Each kind of operator adds the layout of its nodes.

    A *position* is a point in the coordinates of the marginals.
    """

    dynamics: Dynamics
    # Whether a node on an edge of the states' domain holds the data's value there, and not a mean of them.
    samples_edges: ClassVar[bool]

    @property
    @abc.abstractmethod
    def marginals(self) -> Marginals:
        """The law of X along each axis."""

    @property
    @abc.abstractmethod
    def box(self) -> Array:
        """The computational domain in the declared states, as (axis, side)."""

    @property
    @abc.abstractmethod
    def quiet_axes(self) -> list[int]:
        """The axes without noise, on which X may rest on single values."""

    @abc.abstractmethod
    def states(self, t: float | Array, positions: Array) -> Array:
        """Return the declared states at these positions. Both are (axis, point)."""

    @abc.abstractmethod
    def in_scales(self, t: float, x: Array) -> Array:
        """Return the states x in coordinates in which a cell at resolution 1 has about the length 1."""
