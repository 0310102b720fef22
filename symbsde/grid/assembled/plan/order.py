"""Whether five-point differences pay.

They do if u is smooth at all times between the dates, and each kink or jump that it is given lies at a fixed
value of one state, where contract/smoothing.py can integrate across it. Anything else limits the order to 2
or less, and then three points are cheaper, and ring less.
"""

import math

import numpy as np

from symbsde.grid.assembled.plan.boundaries import BOUNDARIES
from symbsde.grid.assembled.plan.coordinate import Coordinate
from symbsde.grid.assembled.plan.law import Moments
from symbsde.grid.assembled.plan.layout import kinks_between, limits
from symbsde.grid.assembled.terms import form_of
from symbsde.interface.functions import Array
from symbsde.interface.structure import Source
from symbsde.solve.features.knock_in import KnockIn
from symbsde.solve.problem import Problem

# The diffusion alone must spread a kink over this share of a scale, which is a few cells of a middling level.
_LEAST_SPREAD = 0.2
# The drift b may be this many times the diffusion a, over one scale. From resolution 16 on, cells then have
# b h < 2 a, and need no upwinding.
_MOST_PECLET = 32.0
_BESIDE_A_BARRIER = 0.75  # scales: three cells of the coarsest level


def allows_fourth_order(problem: Problem) -> bool:
    """Return whether the model's formulas are smooth enough for fourth-order differences.

    Five bands leave too few nodes for the two sides of a knock-in's barrier. A circle's spacing jumps where
    it is cut. A drift that depends on u may make fronts.
    """
    form, jumps = form_of(problem), problem.model.code.jumps
    if problem.obstacles or problem.circles or problem.feature(KnockIn):
        return False
    if any(
        own.feature and not own.allows_five_points and problem.feature(own.feature)
        for own in BOUNDARIES.values()
    ):
        return False
    if form.steered or len(form.noisy) < problem.d:
        return False
    # A narrow feature needs fine cells at any order. In several states, five points would pair those with
    # far more steps. A jump whose size depends on another state may hide one too.
    is_plain = problem.structure.plain_equation and problem.structure.spikeless_terminal
    if problem.d > 1 and not (is_plain and all(code.read == code.moved for code in jumps)):
        return False
    if any(switch.source is not Source.TERMINAL or switch.axis < 0 for switch in form.switches):
        return False
    if problem.knots and (problem.knots.singularities or problem.knots.untimed_jumps):
        return False
    # A quadrature rule's marks fall anywhere about a kink, be it the rule's own or that of u at a barrier.
    return not any(code.breaks or code.bends or (problem.barriers and not code.is_shift) for code in jumps)


def has_a_jump_beside_a_barrier(problem: Problem, coordinates: list[Coordinate], scales: Array) -> bool:
    """Return whether the data may jump within reach of the one-sided quintics beside a barrier.

    Smoothing keeps the order only under centred ones. Nearer, it leaves an error that falls erratically, and
    no faster than the cell. Three points put a node on the jump.
    """
    if not (problem.barriers and problem.structure.data_jump):
        return False
    for i, (c, scale) in enumerate(zip(coordinates, scales.tolist(), strict=True)):
        for inward, end in zip((1, -1), limits(problem, i), strict=True):
            if end.kind.fixes_u and math.isfinite(w := float(c.offset(end.x))):
                low, high = sorted([end.x, float(c.state(w + inward * _BESIDE_A_BARRIER * scale))])
                if kinks_between(problem, i, c, low, high, scale):
                    return True
    return False


def has_noise_on_every_axis(law: Moments, scales: Array) -> bool:
    """Return whether each component's diffusion smooths its kinks, and is not outweighed by its drift."""
    variance, scale = law.smoothed, scales[:, None]
    spreads = variance >= (_LEAST_SPREAD * scale) ** 2
    return bool((spreads & (np.abs(law.carried) * scale <= _MOST_PECLET * variance / 2)).all())
