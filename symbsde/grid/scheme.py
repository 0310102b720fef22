"""What the refinement study asks of a scheme, which is a spatial operator together with a stepper."""

import abc
from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple

from symbsde.grid.error.derivatives import ChainRule, NearTheStart
from symbsde.grid.error.richardson import Convergence
from symbsde.grid.error.sensitivities import UnseenBySensitivities
from symbsde.grid.error.terms import ErrorTerm
from symbsde.grid.failure import Failure
from symbsde.grid.level import OwnLevel
from symbsde.grid.surface.slices import ExtrapolatedSlices
from symbsde.grid.surface.surface import Map
from symbsde.interface.functions import Array
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.method import Estimate
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


class Outlook(NamedTuple):
    """A study's next level, and a forecast of its last. Only race.py reads the last three fields."""

    resolution: int
    work: float = 0.0  # of the next level
    finest: float = 0.0  # the resolution at which the tolerance should be met
    finest_work: float = 0.0  # of a level at that resolution


class Scheme(abc.ABC, Generic[OwnLevel]):
    """A discretisation of one problem. It makes its plan when it is created, and may correct it later.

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
        """Choose the next level, or return None if there is none.

        `excess` is the last error divided by its tolerance, or NaN before the first estimate.
        """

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
        """Return how the levels should converge, or None if they may still agree on a wrong u."""

    @abc.abstractmethod
    def check_the_domain(self, levels: list[OwnLevel], errors: Sequence[float]) -> None:
        """Make sure that the domain's open ends change Y0 little enough, and plan again if they do not.

        `errors` are the discretisation errors, by component. error/far_field.py does the judging.
        """

    @abc.abstractmethod
    def error_terms(self, levels: list[OwnLevel]) -> Iterable[ErrorTerm]:
        """Return the errors of the last level that the differences between levels need not show."""

    @abc.abstractmethod
    def near_the_start(self, levels: list[OwnLevel], component: int) -> NearTheStart:
        """Describe the last level's nodes around the start, for the errors of the derivatives."""

    @abc.abstractmethod
    def unseen_by_sensitivities(
        self, levels: list[OwnLevel], component: int, terms: Sequence[ErrorTerm], error: float
    ) -> UnseenBySensitivities:
        """Return the errors of the sensitivities that the differences between levels need not show.

        `terms` are the error terms of Y0, and `error` is its whole error.
        """

    # The results.

    @abc.abstractmethod
    def surface(self, level: OwnLevel, kept: list[ExtrapolatedSlices]) -> Interpolant:
        """Return u on the region, from each component's slices. `level` is the last."""

    @abc.abstractmethod
    def completed(self, estimate: Estimate, level: OwnLevel) -> Estimate:
        """Return the estimate with whatever else this scheme can tell from its last level."""
