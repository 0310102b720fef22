"""The plan that the model's formulas suggest, before any level has been run."""

import dataclasses

import numpy as np

from symbsde.grid.assembled.data import magnitude
from symbsde.grid.assembled.operators import Operator
from symbsde.grid.assembled.plan.circles import with_cuts
from symbsde.grid.assembled.plan.coordinate import Coordinate, coordinates_of, dynamics_of
from symbsde.grid.assembled.plan.far_peaks import Peak, far_peaks
from symbsde.grid.assembled.plan.landings import Landings
from symbsde.grid.assembled.plan.law import at_rest, follow
from symbsde.grid.assembled.plan.plan import AssembledPlan, Rates
from symbsde.grid.assembled.plan.probe import Probe
from symbsde.grid.assembled.plan.solved_law import with_law
from symbsde.grid.assembled.plan.times import COARSEST
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.solve.dynamics import Dynamics
from symbsde.solve.features.jumps import Jumps
from symbsde.solve.fronts import fronts_of
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_STILL_GROWING = 0.8  # the share of a rate of growth that must be left twice as far out


def first_plan(problem: Problem, options: Options, operator: Operator) -> AssembledPlan:
    coordinates, jumps = with_cuts(problem, coordinates_of(problem)), problem.feature(Jumps)
    landings = [Landings(problem, kind, coordinates) for kind in (jumps.kinds if jumps else ())]
    dynamics = dynamics_of(problem, coordinates)
    if operator.is_monotone:
        return _by_probing(dynamics, options, operator, coordinates, landings)
    law = follow(problem, coordinates, landings)
    fronts = fronts_of(dynamics, law.spread)
    rates = Rates(growth=problem.T * max(fronts.greatest_rate, 0.0))
    plan = AssembledPlan(problem, options, operator, coordinates, landings, law, fronts.travel, fronts, rates)
    growing = [
        dataclasses.replace(c, growth=max(c.growth, _growth(problem, i, c, plan.likely_alone[i])))
        for i, c in enumerate(coordinates)
    ]
    plan = dataclasses.replace(plan, coordinates=growing)
    probes = [Probe(problem, coordinates, k) for k in range(problem.model.n) if form_of(problem).steered]
    if probes:
        plan = dataclasses.replace(
            plan, least_spread=np.max([probe.spread_from_walls() for probe in probes], axis=0)
        )
    if not (peaks := _far_peaks(plan, probes)):
        return plan
    path = np.sort(np.column_stack([law.path, *(peak.offsets for peak in peaks)]))[:, [0, -1]]
    return dataclasses.replace(plan, law=law._replace(path=path), peaks=peaks)


def _far_peaks(plan: AssembledPlan, probes: list[Probe]) -> tuple[Peak, ...]:
    """Return those that the first level's nodes would miss, for the components whose control is unbounded."""
    problem, steered = plan.problem, [probe for probe in probes if probe.has_unbounded_speed()]
    if not steered:
        return ()
    nodes = [layout.coordinate.offset(layout.nodes(COARSEST[problem.d > 1])) for layout in plan.layouts]
    likely = [
        w[np.abs(w) <= plan.reach.likely * spread] for w, spread in zip(nodes, plan.spread, strict=True)
    ]
    return tuple(
        peak for probe in steered for peak in far_peaks(problem, probe, plan.coordinates, plan.spread, likely)
    )


def _by_probing(
    dynamics: Dynamics,
    options: Options,
    operator: Operator,
    coordinates: list[Coordinate],
    landings: list[Landings],
) -> AssembledPlan:
    """Return the monotone operator's plan.

    Its drift and diffusion may depend on u in any way, so they are read for made-up solutions: see probe.py.
    """
    problem = dynamics.problem
    probes = [Probe(problem, coordinates, k) for k in range(problem.model.n)]
    is_moved = landings or any(problem.structure.mapped_states)
    flat = follow(problem, coordinates, landings) if is_moved else at_rest(problem)
    fronts = fronts_of(dynamics, np.max([probe.usual_deviation() for probe in probes], axis=0))
    plan = AssembledPlan(
        problem, options, operator, coordinates, landings, flat, np.zeros(problem.d), fronts, flat_law=flat
    )
    least = np.max(
        [plan.reach.travel_share * fronts.travel, *(probe.least_spread() for probe in probes)], axis=0
    )
    # A pilot follows each axis alone, and so misses what other states feed into one without noise.
    is_quiet = ~np.isin(range(problem.d), form_of(problem).noisy)
    if problem.d > 1 and is_quiet.any() and not problem.stationary:
        fed = flat if is_moved else follow(problem, coordinates, landings)
        least = np.maximum(least, is_quiet * fed.spread)
    spreads, still = np.array([probe.usual_spread() for probe in probes]), np.zeros((problem.d, 2))
    horizon = max(probe.horizon for probe in probes)
    plan = with_law(dataclasses.replace(plan, least_spread=least), spreads, still, horizon)
    if problem.stationary:
        own = np.array([probe.entrances(plan.spread) for probe in probes])
        plan = dataclasses.replace(plan, entrances=np.column_stack([own[..., 0].min(0), own[..., 1].max(0)]))
    if not (peaks := _far_peaks(plan, probes)):
        return plan
    return with_law(dataclasses.replace(plan, peaks=peaks), spreads, still, horizon)


def _growth(problem: Problem, i: int, c: Coordinate, likely: Array) -> float:
    """Return the rate at which the data grow along axis i, if that is exponential; or else 0.

    The rate is read from 2 to 4 times the likely offsets, and from 4 to 8 times. A power's rate would halve.
    """
    x = np.repeat(problem.x0[:, None], 6, axis=1)
    x[i] = c.state(np.outer(likely, [2, 4, 8]).ravel()).clip(problem.low[i], problem.high[i])
    near, far = (np.diff(np.log(magnitude(problem, x).reshape(2, 3))) / np.outer(np.abs(likely), [2, 4])).T
    return float(near[(far > _STILL_GROWING * near) & np.isfinite(near)].max(initial=0.0)) * (
        c.low is None and not c.circle
    )
