"""Carry out runs within the budget, and read the start from each."""

import math
from dataclasses import dataclass

import numpy as np

from symbsde.errors import OptionError
from symbsde.runtime.budget import Budget
from symbsde.runtime.grid import lagrange
from symbsde.runtime.grid.impose import Layout, choose_layout
from symbsde.runtime.grid.march import Diverged, March, memory
from symbsde.runtime.grid.maximum import breaks_maximum_principle
from symbsde.runtime.grid.schemes import Run, Scheme
from symbsde.runtime.grid.slices import Slices
from symbsde.runtime.grid.tangents import tangent_for

_STENCIL = 8
_FASTEST = 1e-10  # seconds a node update, until one has been measured


@dataclass(frozen=True)
class Reading:
    """`numbers` is u, its gradient and Hessian by s, the sensitivities, and then u at the region's probes."""

    run: Run
    numbers: list[float]
    noise: float
    slices: Slices | None


class Runner:
    def __init__(self, scheme: Scheme, budget: Budget) -> None:
        self.scheme, self.plan, self._budget = scheme, scheme.plan, budget
        plan, problem = self.plan, self.plan.problem
        self._tangents = [tangent_for(plan, name) for name in scheme.options.sensitivities]
        self.terminal_layout = self._exercise = Layout()
        if problem.d > 1:
            self.terminal_layout = choose_layout(plan, "terminal", bool(self._tangents))
            self._exercise = choose_layout(plan, "exercise", False) if problem.dates else self.terminal_layout
        self._rate = _FASTEST

    def march(self, run: Run, narrower: bool = False, kept: float = 0.0) -> March:
        """A march that is ready to set out, if the budget allows it beside `kept` bytes of results."""
        label = f"{run.steps:,} steps on {run.mesh.nodes:,} nodes"
        self._budget.reserve(label, 0.0, memory(run, len(self._tangents), self.terminal_layout) + kept)
        march = March(run, self._tangents, self.scheme.options.threads, self._budget, narrower)
        self._budget.reserve(label, march.updates * self._rate, 0.0)
        march.start(self.terminal_layout, self._exercise)
        return march

    def read(self, run: Run, narrower: bool = False) -> Reading:
        started = self._budget.elapsed
        slices = None if self.plan.region is None else Slices(run)
        march = self.march(run, narrower, 2 * slices.size if slices else 0.0)
        if slices:
            march.finish(slices.steps, slices.keep)
        else:
            march.finish()
        if march.updates > 2e7:
            self._rate = 0.8 * (self._budget.elapsed - started) / march.updates
        numbers, size = self._at_start(march)
        if slices:
            numbers += slices.probes().tolist()
        return Reading(run, numbers, 6e-16 * size * math.sqrt(run.steps * len(run.stages)), slices)

    def _at_start(self, march: March) -> tuple[list[float], float]:
        """The numbers at the start, and the size of u around it."""
        mesh, d = march.run.mesh, march.run.mesh.d
        corner, matrices = [], []
        for start, zero, step, box in zip(
            self.plan.start.tolist(), mesh.first, mesh.spacing, march.box, strict=True
        ):
            index = (start - zero) / step
            first = min(max(math.floor(index) - 3, box.start), box.stop - _STENCIL)
            corner.append(slice(first, first + _STENCIL))
            matrices.append(lagrange.weights_at(index - first, _STENCIL))
        jets = block = march.fields[(slice(None), *corner)]
        for matrix in matrices:
            jets = jets.reshape(len(jets), _STENCIL, -1).transpose(0, 2, 1) @ matrix
        own, *tangents = jets.reshape(len(jets), -1).tolist()
        units = [1.0, *mesh.spacing, *(a * b for a in mesh.spacing for b in mesh.spacing)]
        numbers = [own[k] / unit for k, unit in zip(lagrange.jet_positions(d, 3), units, strict=True)]
        for tangent, found in zip(self._tangents, tangents, strict=True):
            numbers.append(found[0] + float(tangent.start @ numbers[1 : 1 + d]))
        near = block[0].ravel().tolist()
        low, high = min(near), max(near)
        # An instability that has not yet overflowed shows as a sawtooth.
        sawtooth = max(abs(own[3 * 4**axis]) for axis in range(d))
        rough = march.run.steps >= 8 and sawtooth > 0.15 * max(high - low, 1e-6 * march.largest)
        if rough:
            raise Diverged(0.0, self.plan.problem.x0)
        for name, slope in zip(self.scheme.options.sensitivities, numbers[len(units) :], strict=True):
            if not math.isfinite(slope):
                raise OptionError(
                    f"the model has no finite derivative by {name!r} at these parameters; "
                    "move that parameter, or leave it out of sensitivities"
                )
        fragile = self.plan.problem.facts["superlinear"] or self.scheme.options.steps is not None
        if fragile and breaks_maximum_principle(mesh, march.at_maturity, march.largest):
            raise march.diverged(np.abs(march.fields[0][march.box]).argmax())
        return numbers, max(high, -low)

    def locate(self, run: Run, late: Diverged) -> Diverged:
        """Repeat a failed run in short pieces, to see when and where it first goes wrong."""
        march = self.march(run)
        limit = 1e6 * (march.at_maturity + 1.0)

        def inspect(march: March) -> None:
            u = np.abs(march.fields[0][march.box])
            if u.max() > limit:
                raise march.diverged(u.argmax())

        try:
            march.finish(range(1, run.steps + 1, run.steps // 500 + 1), inspect)
        except Diverged as early:
            return early
        return late
