"""Where graded nodes crowd. The factors are empirical: they set the cost of an accuracy, not its estimate.

Lengths are in an axis's `spread`, which is the law's standard deviation. A cluster is (width, weight, reach).
"""

import math

import numpy as np

from symbsde.grid.fused.grading import Cluster, Grading, Ramp
from symbsde.grid.fused.level.lines import TerminalOrEventData
from symbsde.grid.fused.plan.domain import Domain
from symbsde.grid.fused.plan.graded_plan import make_graded_plan, spare_room
from symbsde.grid.fused.plan.plan import Plan, make_plan
from symbsde.grid.fused.survey.fine_survey import FineSurvey
from symbsde.interface.functions import Array
from symbsde.interface.structure import MapForm
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.regularity import SINGULAR

# The data do not vary along a passive axis, so it has only the bulk.
_BULK_WIDTH, _BULK_REACH = 2.0, 3.0  # the reach is in widths
_CELL, _PASSIVE_CELL = 1.6, (1.0, 1.8)  # at resolution 1, in the bulk; the last in three states or more
_TAIL = 0.4  # the weight that lasts: at resolution 3, a far cell is then 2.3 times the one before
# The least ds/dw: for each unit of the data's exponential growth, and on a logarithm, so that the last cell
# stops short of underflow.
_FOR_GROWTH, _ON_A_LOGARITHM = 1 / 3, 1 / 50
_PROBE = 1 / 8  # of a spread, over which that growth is read
_LOW_POWER = 3.0
_MOST_GROWTH, _NEAR_THE_CENTRE = 8, 4  # an exponent in a spread; and a number of the domain's probes
_MOST_LOGARITHMIC_SPREAD = 1.0
_START, _KINK = (0.3, 0.5, 1.0), (0.6, 0.4, 1.5)
_BREAKPOINT, _MOST_BREAKPOINTS = (0.1, 0.3, 1.5), 4  # and no wider than the gap to the next
_FEATURE = (0.3, 0.7, 1.5)  # and no wider than it is
_BARRIER = (0.03, 0.45, 1.0)
_EDGE = (0.04, 0.6, 2.0)
_NEAR_AN_EDGE = 3.0  # a place's spread is at most this many times its distance from an edge
_ON_AN_EDGE = 1e-6  # of the start: a distance that counts as none
_ROUNDING = 1e-11  # of a deviation: an end lies beyond its edge by less
_SINGULAR_EDGE = (1e-5, 0.5, 2.0)


def graded_plan(dynamics: Dynamics, form: MapForm, domain: Domain) -> Plan:
    """A plan on even nodes serves to look for the terminal value's kinks, and for what they step over."""
    d, T = dynamics.problem.d, np.float64(dynamics.problem.T)
    even = form._replace(graded=False, stretched=() if form.constant_coefficients else tuple(range(d)))
    plan = make_plan(dynamics, even, domain)
    look = FineSurvey(TerminalOrEventData(dynamics.problem, plan.map), plan)
    axes = [_AxisClusters(dynamics, domain, i) for i in range(d)]

    def working(i: int, *s: float) -> list[float]:
        x = plan.map.states(T, np.repeat([s], d, axis=0))
        return list(dynamics.coordinates.working(np.array(x))[i])

    for i, s in look.nearest_kinks().items():
        axes[i].add(working(i, s)[0], _KINK)
    for i, s, width in look.narrow_features():
        below, place, above = working(i, s - width, s, s + width)
        axes[i].add(place, _FEATURE, (above - below) / 2 or math.inf)
    return make_graded_plan(
        dynamics,
        form,
        domain,
        list(map(_AxisClusters.grading, axes, spare_room(dynamics, domain).max(axis=0))),
    )


class _AxisClusters:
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
        weight = width / (_CELL * spread) if active else _BULK_WIDTH / _PASSIVE_CELL[problem.d > 2]
        self._clusters = [
            Cluster(middle, width, _TAIL),
            Cluster(middle, width, weight - _TAIL, _BULK_REACH * width),
        ]
        least = np.fmax(
            _FOR_GROWTH * _growth(dynamics, domain, i, spread), _ON_A_LOGARITHM * coordinates.is_log[i]
        )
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
                shape = _SINGULAR_EDGE if is_singular else _EDGE
                self.add(end, shape, shape[0] * self._local_spread(start))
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

    def add(self, place: float, shape: tuple[float, float, float], widest: float = math.inf) -> None:
        width, weight, reach = shape
        width = min(width * self._local_spread(place), widest)
        self._clusters.append(Cluster(place, width, weight, reach * self._spread))

    def _local_spread(self, place: float) -> float:
        """A law that grows by decades says nothing of a place that lies much nearer to an edge."""
        gaps = [abs(place - edge) for edge in self._edges]
        return min([self._spread, *(_NEAR_AN_EDGE * gap for gap in gaps if gap > self._none)])

    def grading(self, spare: float) -> Grading:
        return Grading(self._clusters, self._ramp, self._ends[0], self._ends[1], spare)


def _growth(dynamics: Dynamics, domain: Domain, i: int, spread: float) -> Array:
    """By side: the rate at which the terminal value and the source grow towards an open end."""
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
