"""Where graded nodes crowd. The factors are empirical: they set the cost of an accuracy, not its estimate.

Lengths are in units of an axis's `spread`, which is the law's standard deviation. grading.Cluster explains
the width, the weight and the reach of a cluster. An axis is *passive* if the terminal value does not vary
along it, and it then has no cluster at the start.
"""

import math
from typing import NamedTuple

import numpy as np

from symbsde.grid.fused.grading import Cluster, Grading, Ramp
from symbsde.grid.fused.level.lines import TerminalOrEventData
from symbsde.grid.fused.plan.domain import Domain
from symbsde.grid.fused.plan.graded_plan import make_graded_plan, spare_room
from symbsde.grid.fused.plan.plan import FusedPlan, make_plan
from symbsde.grid.fused.survey.fine_survey import FineSurvey
from symbsde.interface.functions import Array
from symbsde.interface.structure import MapForm
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.regularity import SINGULAR

# The cluster over the bulk of the law.
_BULK_WIDTH = 2.0
_BULK_REACH = 3.0  # in widths
_CELL = 1.6  # the length of a cell in the bulk, at resolution 1
_PASSIVE_CELL_2D = 1.0  # the same along a passive axis, in two states
_PASSIVE_CELL_ND = 1.8  # and in three or four
_TAIL = 0.4  # the part of its weight that has no end: at resolution 3, a far cell is 2.3 times the one before
_MOST_LOGARITHMIC_SPREAD = 1.0  # on a logarithmic axis, a greater spread counts as this

# The least density ds/dw, which keeps far cells from growing without limit.
_FOR_GROWTH = 1 / 3  # for each unit of the data's exponential rate of growth
_ON_A_LOGARITHM = 1 / 50  # on a logarithmic axis, so that the last cell stops short of underflow
_PROBE = 1 / 8  # the distance over which that growth is read
_LOW_POWER = 3.0  # data that grow no faster than this power of the distance need no least density
_MOST_GROWTH = 8  # the greatest rate that is followed, per spread
_NEAR_THE_CENTRE = 4  # so many of the domain's first probes give the data's usual size

_MOST_BREAKPOINTS = 4  # only those nearest to the start get a cluster
_NEAR_AN_EDGE = 3.0  # a place's spread is at most this many times its distance from an edge
# A distance from an edge counts as none if it is below either of these.
_ON_AN_EDGE = 1e-6  # of the start
_ROUNDING = 1e-11  # of a deviation: the domain's end lies beyond its edge by less


class _ClusterSize(NamedTuple):
    """A cluster without its place, with its lengths in spreads."""

    width: float
    weight: float
    reach: float


_START = _ClusterSize(width=0.3, weight=0.5, reach=1.0)
_KINK = _ClusterSize(width=0.6, weight=0.4, reach=1.5)  # of the terminal value
_BREAKPOINT = _ClusterSize(width=0.1, weight=0.3, reach=1.5)  # but no wider than the gap to the next
_FEATURE = _ClusterSize(width=0.3, weight=0.7, reach=1.5)  # but no wider than the narrow feature itself
_BARRIER = _ClusterSize(width=0.03, weight=0.45, reach=1.0)  # or a wall
_EDGE = _ClusterSize(width=0.04, weight=0.6, reach=2.0)
_SINGULAR_EDGE = _ClusterSize(width=1e-5, weight=0.5, reach=2.0)


def graded_plan(dynamics: Dynamics, form: MapForm, domain: Domain) -> FusedPlan:
    """Return a plan whose nodes crowd at the start, the boundaries, the kinks and the narrow features.

    The kinks and the narrow features are first located on a plan with even nodes.
    """
    d, T = dynamics.problem.d, np.float64(dynamics.problem.T)
    even = form._replace(graded=False, stretched=() if form.constant_coefficients else tuple(range(d)))
    plan = make_plan(dynamics, even, domain)
    survey = FineSurvey(TerminalOrEventData(dynamics.problem, plan.map), plan)
    axes = [_AxisClusters(dynamics, domain, i) for i in range(d)]

    def working(i: int, *s: float) -> list[float]:
        x = plan.map.states(T, np.repeat([s], d, axis=0))
        return list(dynamics.coordinates.working(np.array(x))[i])

    for i, s in survey.nearest_kinks().items():
        axes[i].add(working(i, s)[0], _KINK)
    for i, s, width in survey.narrow_features():
        below, place, above = working(i, s - width, s, s + width)
        axes[i].add(place, _FEATURE, (above - below) / 2 or math.inf)
    return make_graded_plan(
        dynamics,
        form,
        domain,
        list(map(_AxisClusters.grading, axes, spare_room(dynamics, domain).max(axis=0))),
    )


class _AxisClusters:
    """Gathers the clusters of one axis, from which its grading is made."""

    def __init__(self, dynamics: Dynamics, domain: Domain, i: int) -> None:
        problem, coordinates, law = dynamics.problem, dynamics.coordinates, domain.law
        self._ends = low, high = domain.ends[:, i].tolist()
        start, deviation = float(dynamics.start[i]), float(law.deviation[i])
        self._none = max(_ON_AN_EDGE * abs(start), _ROUNDING * deviation)
        below, above = (deviation * domain.radius.linearisation.drifted[:, i]).tolist()
        first, last = max(law.centre[:, i].min() - below, low), min(law.centre[:, i].max() + above, high)
        spread = min(max(deviation, domain.least_scale[i]), (high - low) / 4)
        self._spread = spread = min(spread, _MOST_LOGARITHMIC_SPREAD) if coordinates.is_log[i] else spread
        middle, width = (first + last) / 2, math.hypot(_BULK_WIDTH * spread, (last - first) / 2)
        terminal = problem.model.code.terminal_value
        active = problem.d == 1 or bool(terminal and i in terminal.axes)
        passive_cell = _PASSIVE_CELL_ND if problem.d > 2 else _PASSIVE_CELL_2D
        weight = width / (_CELL * spread) if active else _BULK_WIDTH / passive_cell
        self._clusters = [
            Cluster(middle, width, _TAIL),
            Cluster(middle, width, weight - _TAIL, _BULK_REACH * width),
        ]
        floor = _ON_A_LOGARITHM if coordinates.is_log[i] else 0.0
        least = np.fmax(_FOR_GROWTH * _growth(dynamics, domain, i, spread), floor)
        self._ramp = Ramp(middle, width, *least.tolist())
        self._edges = [
            end for end, side in zip(self._ends, domain.boundaries[i], strict=True) if side.crowds_nodes
        ]
        if active:
            self.add(start, _START)
        for end, boundary in zip(self._ends, domain.boundaries[i], strict=True):
            if boundary.has_data:
                self.add(end, _BARRIER)
            elif boundary.crowds_nodes:
                # Three points are of first order on an edge, so that error too must be made very small.
                is_singular = boundary.regularity == SINGULAR or (problem.d == 1 and bool(problem.obstacles))
                size = _SINGULAR_EDGE if is_singular else _EDGE
                self.add(end, size, size.width * self._local_spread(start))
        places = {
            float(coordinates.working(np.full(problem.d, x))[i])
            for axis, x in problem.breakpoints
            if axis == i
        }
        inside = sorted(place for place in places if low < place < high)
        for place in sorted(inside, key=lambda place: abs(place - start))[:_MOST_BREAKPOINTS]:
            self.add(
                place, _BREAKPOINT, min(abs(place - other) or math.inf for other in (*inside, low, high))
            )

    def add(self, place: float, size: _ClusterSize, widest: float = math.inf) -> None:
        width, weight, reach = size
        width = min(width * self._local_spread(place), widest)
        self._clusters.append(Cluster(place, width, weight, reach * self._spread))

    def _local_spread(self, place: float) -> float:
        """Return the spread at a place, which is less than the law's beside an edge.

        A law that grows by decades says nothing of a place that lies much nearer to an edge.
        """
        gaps = [abs(place - edge) for edge in self._edges]
        return min([self._spread, *(_NEAR_AN_EDGE * gap for gap in gaps if gap > self._none)])

    def grading(self, spare: float) -> Grading:
        return Grading(self._clusters, self._ramp, self._ends[0], self._ends[1], spare)


def _growth(dynamics: Dynamics, domain: Domain, i: int, spread: float) -> Array:
    """Return, by side, the exponential rate at which the data grow towards an open end of axis i."""
    problem, T = dynamics.problem, np.float64(dynamics.problem.T)
    w = np.repeat(domain.law.centre[-1][:, None], 4, axis=1)
    w[i] = np.repeat(domain.ends[:, i], 2) + _PROBE * spread * np.array([0, 1, 0, -1])
    x = dynamics.coordinates.declared(w)
    source = problem.functions.driver(T / 2, x, np.float64(0.0), np.zeros(problem.m))
    sizes = np.abs(problem.functions.terminal(T, x)) + T * np.abs(source)
    # A value that is small, as beside one of its zeros, may grow by any factor.
    sizes += np.fmax.reduce(np.abs(domain.radius.y[:_NEAR_THE_CENTRE]))
    rates = np.log(sizes[::2] / sizes[1::2]) / (_PROBE * spread)
    counts = np.isfinite(rates) & [not boundary.closed for boundary in domain.boundaries[i]]
    if not dynamics.coordinates.is_log[i]:  # cells that grow with the distance follow a low power of it
        counts &= rates * np.abs(domain.ends[:, i] - domain.law.centre[-1, i]) > _LOW_POWER
    return np.where(counts, np.minimum(rates, _MOST_GROWTH / spread), 0.0)
