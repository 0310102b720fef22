"""Looks at a level while it runs: what the plan should learn from it, and what its error must allow for."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from symbsde.grid.assembled.plan.plan import AssembledPlan, Rates
from symbsde.grid.assembled.plan.solved_law import Section
from symbsde.grid.assembled.space.means import Means
from symbsde.grid.assembled.space.mesh import Mesh
from symbsde.grid.assembled.survey.rates import rates_of
from symbsde.interface.functions import Array

_MOST_INTERVALS = 50  # between stops, at whose ends a pilot looks too


class Flow(NamedTuple):
    """The drift and the added diffusion at one time, on some of the nodes, as (component, axis, node...)."""

    t: float
    axes: list[Array]
    drift: Array
    added: Array


@dataclass
class Findings:
    """What the looks at one level have found. It outlives the level's mesh."""

    rates: Rates = Rates()  # noqa: RUF009
    # The axes along which the drift outweighs the noise at the start.
    unresolved: set[int] = field(default_factory=set)
    # Under the lines.
    steering: Array | float = 0.0  # by axis: how much further than its own drift the solution takes X
    has_a_front: bool = False  # that is thinner than a cell
    leans: bool = False  # whether three points lean upwind, in spite of some noise, where X usually goes
    # Under the monotone operator.
    sections: list[Section] = field(default_factory=list)  # of a pilot
    ranges: Array | None = None  # of a pilot: (component, u and then each slope, least and greatest)
    flows: list[Flow] = field(default_factory=list)
    # Each look's time and u's steepest slope then, if the equation can make fronts.
    slopes: list[tuple[float, float]] = field(default_factory=list)
    has_noise: bool = False  # anywhere, if it makes fronts
    is_upwinded: bool = False  # whether diffusion is added anywhere that X is likely to be
    masked: float = 0.0  # the greatest share of a diffusion that is real, where some is added
    is_degenerate: bool = False  # whether the diffusion along some axis nearly vanishes somewhere
    has_negative_weights: bool = False  # whether the mixed differences give some neighbour one
    keeps_a_kink: bool = False  # whether, besides, almost no diffusion acts across some kink of the data
    loses_noise: bool = False  # whether a coupled X has some in one region, and none in another


class Survey:
    """What both operators look at. A *pilot* is a coarse level from which the plan is corrected."""

    looks, pilots_looks = 0, 0  # evenly among the steps, besides one at T

    def __init__(self, mesh: Mesh, plan: AssembledPlan, means: Means, is_pilot: bool) -> None:
        self._mesh, self._plan, self._means, self._is_pilot = mesh, plan, means, is_pilot
        self.findings = Findings()

    def steps_to_look_after(self, totals: list[int]) -> set[int]:
        """`totals` are the numbers of steps up to the end of each interval between stops."""
        count = self.pilots_looks if self._is_pilot else self.looks
        even = {totals[-1] * k // count for k in range(1, count + 1)}
        return even | set(totals[:: 1 + len(totals) // _MOST_INTERVALS]) if self._is_pilot else even

    def begin(self, t: float) -> None:
        """Look at the terminal value, just before T."""
        self._mesh.linearise(t)
        if self._is_pilot:
            self.findings.rates = Rates(layer=self._means.rate_through_the_driver(t, self._mesh.likely))
        self.look(self._mesh.problem.T)

    def look(self, t: float) -> None:
        """Look at the solution at time t. The mesh's terms must be those of its u."""
        mesh, findings = self._mesh, self.findings
        for i, (stencils, k) in enumerate(zip(mesh.stencils, mesh.nearest, strict=True)):
            cell = stencils.cells[:, max(k - 1, 0) : k + 2].max()
            drift, noise = (
                mesh.terms.drift[:, i, mesh.start_node],
                mesh.terms.diffusion[:, i, mesh.start_node],
            )
            if (np.abs(drift) * cell >= 2 * noise).any():
                findings.unresolved.add(i)
        if self._is_pilot and not mesh.problem.stationary:
            findings.rates = Rates(*np.fmax(findings.rates, rates_of(mesh)).tolist())

    def finish(self, t: float) -> None:
        """Complete the findings, after the last step."""
        if self._is_pilot:
            rate = self._means.rate_through_the_driver(t, self._mesh.likely)
            self.findings.rates = self.findings.rates._replace(jumps=rate)
