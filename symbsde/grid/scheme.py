"""What the refinement study asks of a scheme, which is a spatial operator together with a stepper."""

import abc
from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

from symbsde.grid.error.derivatives import ChainRule, NearTheStart
from symbsde.grid.error.richardson import Convergence
from symbsde.grid.error.sensitivities import UnseenBySensitivities
from symbsde.grid.error.terms import ErrorTerm
from symbsde.grid.failure import Failure
from symbsde.grid.level import Level
from symbsde.grid.surface.slices import ExtrapolatedSlices
from symbsde.grid.surface.surface import Map
from symbsde.interface.functions import Array
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

OwnLevel = TypeVar("OwnLevel", bound=Level)


class Outlook(NamedTuple):
    """A study's next level, and what it expects of those after it. Only race.py reads the last three."""

    resolution: int
    work: float = 0.0
    finest: float = 0.0  # the resolution at which the tolerance should be met
    finest_work: float = 0.0


class Scheme(abc.ABC, Generic[OwnLevel]):
    """It makes its plan when it is created, and may correct that plan later.

    Throughout, `levels` are those that have been run on the present plan, the coarsest first. Any method that
    runs a level may raise Failure; or Replanned, if it has changed the plan.
    """

    name: str  # of the method, as users give and see it
    problem: Problem
    options: Options
    region: Array | None  # (axis, side): the states on which u is kept
    # From the coordinates of its nodes to the declared states, unless they are the same.
    map: Map | None = None
    chain_rule: ChainRule | None = None  # at the start

    # The levels.

    @abc.abstractmethod
    def outlook(self, levels: list[OwnLevel], excess: float) -> Outlook | None:
        """Choose the next level, if there is one. `excess` is the last error in tolerances, or else NaN."""

    @abc.abstractmethod
    def run(self, resolution: int, levels: list[OwnLevel]) -> OwnLevel:
        """Run the next level, with its sensitivities."""

    @abc.abstractmethod
    def run_on_given_steps(self) -> OwnLevel:
        """Run one level on the times that the user has given."""

    @abc.abstractmethod
    def recover(self, failure: Failure) -> None:
        """Take shorter steps or finer nodes from now on, or else raise a refusal that names the cause."""

    # The error.

    @abc.abstractmethod
    def convergence(self, levels: list[OwnLevel]) -> Convergence | None:
        """Say how the levels can be expected to converge; or None, if they may still agree on a wrong u."""

    def check_the_domain(self, levels: list[OwnLevel], errors: Sequence[float]) -> None:
        """Make sure that its open ends are felt little enough, unless the first level has settled that.

        `errors` are the mesh's, by component.
        """

    @abc.abstractmethod
    def error_terms(self, levels: list[OwnLevel]) -> Iterable[ErrorTerm]:
        """Return the errors of the last level that the differences between levels need not show."""

    @abc.abstractmethod
    def near_the_start(self, levels: list[OwnLevel], component: int) -> NearTheStart:
        """Describe the last level's nodes there, for the errors of the derivatives."""

    @abc.abstractmethod
    def unseen_by_sensitivities(
        self, levels: list[OwnLevel], component: int, terms: Sequence[ErrorTerm], error: float
    ) -> UnseenBySensitivities:
        """Return the like errors of the sensitivities. `terms` and `error` are those of Y0."""

    # The results.

    @abc.abstractmethod
    def surface(self, level: OwnLevel, kept: list[ExtrapolatedSlices]) -> Interpolant:
        """Return u on the region, from each component's slices. `level` is the last."""

    @abc.abstractmethod
    def completed(self, estimate: Estimate, level: OwnLevel) -> Estimate:
        """Return the estimate with whatever else this scheme can tell from its last level."""
