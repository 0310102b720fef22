"""Along which axis a value is smoothed, in more than one dimension."""

from typing import NamedTuple

import numpy as np

from symbsde.errors import OptionError
from symbsde.grid.fused.level.lines import TerminalOrEventData, lines_through
from symbsde.grid.fused.level.mesh import Mesh
from symbsde.grid.fused.plan.plan import FusedPlan
from symbsde.interface.functions import Array

# Where two kinks cross the order drops, unless one is parallel to the lines and so has its own rule. So the
# score of an axis that is normal to a kink is multiplied by this, and it is seldom chosen (empirical).
_OWN_KINK_PENALTY = 0.12
_TIE = 1e-9  # added to the counts in order, so that a tie goes to the last axis, which is contiguous
_COPIES = 3  # smoothing holds at most so many copies of the values on all its lines


class Orientation(NamedTuple):
    """The axis that lines run along, and whether the others need quadrature throughout."""

    inner: int = 0
    oversampled: bool = False

    def gauss_points(self, d: int) -> int:
        """Return the Gauss points to a cell of another axis. Oversampling takes fewer, to save memory."""
        return 4 if not self.oversampled else 3 if d < 4 else 2

    def lines_per_node(self, d: int) -> int:
        return self.gauss_points(d) ** (d - 1) if self.oversampled else 1

    def slices(self, d: int) -> int:
        """Return the most memory that smoothing takes, in time slices."""
        return _COPIES * self.lines_per_node(d)


def _crossings(plan: FusedPlan, terminal: TerminalOrEventData) -> list[Array]:
    """Return, by axis, the number of roots on a coarse mesh's lines, as (line, switch)."""
    mesh = Mesh(plan, (plan.scale / (2 if len(plan.scale) < 4 else 1)).tolist(), plan.start.tolist())
    axes = [mesh.axis(i) for i in range(mesh.d)]
    return [terminal.on_lines(mesh, i, lines_through(axes, i)).crossings for i in range(mesh.d)]


def _totals(crossings: list[Array]) -> Array:
    """Return the number of roots on all the lines, as (axis, switch)."""
    return np.array([found.sum(axis=0) + _TIE * (i + 1) for i, found in enumerate(crossings)])


def _if_kinks_are_aligned(axes: list[set[int]], d: int) -> Orientation | None:
    """Return the orientation if every kink is normal to an axis, and else None."""
    if all(len(varies) <= 1 for varies in axes):
        return Orientation(max((max(varies) for varies in axes if varies), default=d - 1))
    return None


def orient_terminal(plan: FusedPlan, terminal: TerminalOrEventData, differentiated: bool) -> Orientation:
    """Return the orientation whose lines cross the oblique kinks most squarely.

    The more squarely they cross a kink, the more of a coarse mesh's lines have a root on it.
    """
    d, axes = len(plan.scale), terminal.switch_axes
    if simple := _if_kinks_are_aligned(axes, d):
        return simple
    oblique, crossings = [k for k, varies in enumerate(axes) if len(varies) > 1], _crossings(plan, terminal)
    totals = _totals(crossings)
    squareness = (totals / totals.sum(axis=0))[:, oblique].min(axis=1)
    inner = int((squareness * [_OWN_KINK_PENALTY if {axis} in axes else 1.0 for axis in range(d)]).argmax())
    missed = any(inner not in axes[k] for k in oblique)
    if differentiated and missed and terminal.problem.structure.data_jump:
        raise OptionError(
            "sensitivities are not available: no one axis crosses all the terminal value's oblique jumps"
        )
    curved = crossings[inner][:, oblique].max() > 1
    return Orientation(inner, bool(curved or len(oblique) > 1 or {inner} in axes or missed))


def orient_event(plan: FusedPlan, event: TerminalOrEventData, terminal: TerminalOrEventData) -> Orientation:
    """Return the orientation for an event.

    Its kinks depend on u, which is not known yet, but they lie roughly along the terminal value's.
    """
    d = len(plan.scale)
    if simple := _if_kinks_are_aligned(event.switch_axes, d):
        return simple
    totals = _totals(_crossings(plan, terminal))
    return Orientation(int(totals.sum(axis=1).argmax()) if totals.size else d - 1)
