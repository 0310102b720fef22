"""What the added diffusion does to a kink that a state without noise carries to near the start.

On the way it adds a variance V, in proportion to the spacing h. So u is read as if it were averaged over a
width w = sqrt(V). Where u is smooth that costs V u'' / 2 + V^2 u'''' / 8, which the levels show. A kink
within a few w costs up to 0.4 w times the jump of its slope. That falls only as sqrt(h), and in the levels'
differences the first-order error of the rest of u may cancel it. The fourth difference of u with the step w
measures it whatever the rest does.
"""

import itertools
import math

import numpy as np

from symbsde.grid.assembled.level import AssembledLevel
from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.survey.survey import Flow
from symbsde.grid.assembled.terms import Terms, jets_of
from symbsde.grid.surface.local_polynomials import on_other_nodes
from symbsde.interface.functions import Array

_STEPS = 4  # in which X is followed from one look to the next
_MOST_GROWTH = 1.0  # e-folds in one of those steps; a drift that jumps within a cell has a far greater slope
_MOST_CONTRACTION = 4.0  # of neighbouring paths: beyond it, the difference would span most of the nodes
# A Gaussian average of a kink or a jump errs at the start by at most so many times the greatest of the fourth
# differences about the start and half a step to each side.
_ERROR_OVER_DIFFERENCE = 2.1
_PLACES = np.arange(-2.5, 2.6, 0.5)  # in widths from the start: the five points of three fourth differences


def _own_expansion(terms: Terms, flow: Flow, x: Array, k: int) -> Array:
    """Return by axis the slope of a component's drift at x, with u's derivatives held at the start's."""
    cells = np.array([nodes[_cell(nodes, own) - 1 :][:2] for nodes, own in zip(flow.axes, x, strict=True)])
    terms.states[...] = x[:, None]
    for i, ends in enumerate(cells):
        terms.states[i, 2 * i : 2 * i + 2] = ends
    terms.evaluate(flow.t)
    return np.asarray((terms.drift[k, :, 1::2] - terms.drift[k, :, ::2]).diagonal() / np.diff(cells)[:, 0])


def _cell(nodes: Array, x: float) -> int:
    """Return the number of the node at the upper end of the cell that holds x."""
    return min(max(int(nodes.searchsorted(x)), 1), len(nodes) - 1)


def _widths(plan: AssembledPlan, flows: list[Flow], terms: Terms, component: int) -> Array:
    """Return by axis the width w, over which the added diffusion averages u as the start sees it.

    w^2 is the integral over time of 2 added / J^2 along the path from x0, where J = dX / dx0. Paths that only
    u's own curvature draws together end in a corner that opens as a fan, and leaves no kink. So J shrinks no
    faster than the state's own drift makes it.
    """
    x0 = plan.problem.x0
    x, stretch, variance = x0.astype(float), np.ones(len(x0)), np.zeros(len(x0))  # stretch is J
    for flow, later in itertools.pairwise(sorted(flows, key=lambda flow: flow.t)):
        h = (later.t - flow.t) / _STEPS
        own_expansion = _own_expansion(terms, flow, x, component)
        for _ in range(_STEPS):
            node = [int(np.abs(nodes - own).argmin()) for nodes, own in zip(flow.axes, x, strict=True)]
            for i, nodes in enumerate(flow.axes):
                line: tuple[int | slice, ...] = (component, i, *node[:i], slice(None), *node[i + 1 :])
                k = _cell(nodes, x[i])
                drift = flow.drift[line]
                slope = (drift[k] - drift[k - 1]) / (nodes[k] - nodes[k - 1])
                speed = drift[k] + slope * (x[i] - nodes[k])
                variance[i] += 2 * h * flow.added[line][k - 1 : k + 1].max() / stretch[i] ** 2
                growth = min(slope * h, _MOST_GROWTH)
                move = speed * h * (math.expm1(growth) / growth if growth else 1.0)
                x[i] = min(max(plan.coordinates[i].on_the_axis(x[i] + move), nodes[0]), nodes[-1])
                expansion = min(np.fmax(slope, own_expansion[i]) * h, _MOST_GROWTH)
                stretch[i] = max(stretch[i] * math.exp(expansion), 1 / _MOST_CONTRACTION)
    return np.sqrt(variance)


def smear_error(plan: AssembledPlan, level: AssembledLevel) -> Array:
    """Return by component a bound on that error, which is of second order where u is smooth.

    Across an oblique kink the axes' variances add up. The error goes as the square of a variance where u is
    smooth, so the square roots of the axes' errors are added.
    """
    problem, flows, roots = plan.problem, level.findings.flows, np.zeros(len(level.u))
    if len(flows) < 2 or not any(flow.added.any() for flow in flows):
        return roots
    terms = Terms(problem, 2 * problem.d)
    terms.jets[...] = jets_of(level.start)[..., None]
    for k, u in enumerate(level.u):
        for i, width in enumerate(_widths(plan, flows, terms, k).tolist()):
            if width:
                roots[k] += math.sqrt(np.abs(_fourth_differences(level.axes, u, problem.x0, i, width)).max())
    return _ERROR_OVER_DIFFERENCE * roots**2


def _fourth_differences(axes: list[Array], u: Array, x0: Array, i: int, width: float) -> Array:
    """Return u's fourth differences along axis i, with this width as their step.

    They are centred on the start and half a step to each side, but are moved or narrowed to stay within the
    nodes.
    """
    nodes = axes[i]
    width = min(width, np.ptp(nodes) / np.ptp(_PLACES))
    centre = np.clip(x0[i], nodes[0] - width * _PLACES[0], nodes[-1] - width * _PLACES[-1])
    points = [centre + width * _PLACES if k == i else x0[[k]] for k in range(len(x0))]
    u = on_other_nodes(axes, u, points).ravel()
    return np.append(np.diff(u[::2], 4), np.diff(u[1::2], 4))
