"""Each pair of the manual's features is solved against a known answer, or refused by name."""

import itertools

import numpy as np
import pytest
import sympy as sp
from helpers import ROOT, assert_true_error, positive, solver, t, v, x

from benchmarks.features import FEATURES, combine, table
from symbsde import Event, Jump, ModelError, OptionError, Table
from symbsde.solve.needs import Need

c, ys, ps = sp.Symbol("c"), sp.symbols("y1 y2"), sp.symbols("p1 p2")
qs, rate = sp.symbols("q1 q2"), sp.Function("rate")
EVERYWHERE = {None, Need.OBSTACLE, Need.SENSITIVITIES, Need.REGION}
ON_DATES = EVERYWHERE | {Need.WALLS, Need.EVENTS}
IN_SPACE = EVERYWHERE | {Need.BARRIERS, Need.WALLS, Need.DERIVATIVES, Need.SYSTEM, Need.JUMPS}
TOGETHER = [
    ("grid", ON_DATES | {Need.BARRIERS, Need.MOVING_BARRIERS}),
    ("lines", IN_SPACE | {Need.EVENTS, Need.MOVING_BARRIERS}),
    ("monotone", IN_SPACE | {Need.EVENTS, Need.MOVING_BARRIERS, Need.NONLINEAR}),
    ("monotone", IN_SPACE | {Need.NONLINEAR, Need.STATIONARY}),
]
ON_A_BAND = [
    ("lines", {Need.PERIODIC, Need.EVENTS, Need.MOVING_BARRIERS, Need.SENSITIVITIES, Need.REGION}),
    ("monotone", IN_SPACE | {Need.PERIODIC, Need.NONLINEAR, Need.STATIONARY}),
]
PAIRS = list(itertools.combinations(FEATURES.values(), 2))


def _solve(needs, rtol=1e-3):
    """u = c + (|x| - 0.2)^2 at every time, but rests on the obstacle c within 0.2 of 0. A second Y is u + 1.

    The source suits each feature, and is wrong beyond the barrier and the wall. With a second state v on a
    circle, c + cos(v) / 4 takes the place of c.
    """
    part = positive if Need.OBSTACLE in needs else lambda gap: gap / sp.sqrt(2)
    level = c + sp.cos(v) / 4 * int(Need.PERIODIC in needs)
    u = level + part(x - 0.2) ** 2 + part(-x - 0.2) ** 2
    slope = 2 * (positive(x - 0.2) - positive(-x - 0.2)) if Need.OBSTACLE in needs else 2 * x
    n, moving = 1 + (Need.SYSTEM in needs), Need.MOVING_BARRIERS in needs
    top = 1.5 + int(moving) * t / 4
    keywords = {"parameters": {c: 1, rate: Table([-5, 5], [0.5, 1.5])}, "x0": 0.9}

    def each(value):
        return [value(k) for k in range(n)] if n > 1 else value(0)

    source = -1 + (ys[1] - ys[0] - 1) * (n - 1)
    if Need.OBSTACLE in needs:
        keywords["obstacle"] = each(lambda k: level + k)
    if Need.BARRIERS in needs or moving:
        keywords |= {"barriers": {x: (None, top)}, "rebate": each(lambda k: u + k)}
        source += 9 * positive(x - 1.9)
    if Need.WALLS in needs:
        keywords |= {"reflecting": {x: (-1, None)}, "flux": each(lambda _: -slope)}
        source += 9 * positive(-x - 1.1)
    if Need.EVENTS in needs:
        keywords["events"] = [Event([0.5], x={x: x / 2}, y=each(lambda k: ys[k] + u - u.subs(x, x / 2)))]
    if Need.JUMPS in needs:
        keywords["jumps"] = [Jump(1, {x: x / 3})]
        source += u - u.subs(x, x / 3)
    if Need.DERIVATIVES in needs:
        keywords["gradient"] = each(lambda k: ps[k])
        source += (ps[0] - slope) / 4
    if Need.NONLINEAR in needs:
        keywords["drift"] = ys[0] / 4
        source -= u * slope / 4
    region = [(-0.8, 1.2)]
    if Need.PERIODIC in needs:
        keywords |= {"x": [x, v], "x0": [0.9, 7], "periodic": {v: (0, 2 * sp.pi)}, "diffusion": sp.eye(2)}
        keywords |= {"drift": [keywords.get("drift", 0), 0], "gradient": each(lambda k: [ps[k], qs[k]])}
        source, region = source + sp.cos(v) / 8, [*region, (0, 1)]
    return solver(
        y=each(lambda k: ys[k]), driver=each(lambda k: source - rate(x) * (ys[k] - u - k)),
        terminal=each(lambda k: u + k), T=sp.oo if Need.STATIONARY in needs else 1, **keywords,
    ).solve(
        rtol=rtol, sensitivities=["c"] * (Need.SENSITIVITIES in needs),
        region=region if Need.REGION in needs else None,
    )  # fmt: skip


@pytest.mark.parametrize(("method", "needs"), TOGETHER, ids=["grid", "lines", "monotone", "stationary"])
def test_all_that_a_method_takes_works_together(method, needs):
    found = _solve(needs)
    shifts = np.arange(2) if Need.SYSTEM in needs else 0
    assert found.method == method
    assert_true_error(found, 1.49 + shifts, 1e-3)
    assert np.all(np.abs(found.sensitivities["c"] - 1) <= found.sensitivity_errors["c"])
    assert found.y(0.3, -0.7) == pytest.approx(1.25 + shifts, rel=1e-2)
    assert np.all(found.exercised(0.3, 0.0)) and not np.any(found.exercised(0.3, 0.9))


@pytest.mark.parametrize(("method", "needs"), ON_A_BAND, ids=["lines", "stationary"])
def test_it_all_works_with_a_periodic_state_too(method, needs):
    found = _solve(needs, rtol=0.1)
    assert found.method == method
    at_the_start, elsewhere = ([1.49, 2.49], [1.25, 2.25]) if Need.SYSTEM in needs else (1.85, 1.53)
    assert_true_error(found, np.add(at_the_start, np.cos(7) / 4), 0.1)
    assert np.all(np.abs(found.sensitivities["c"] - 1) <= found.sensitivity_errors["c"])
    assert found.y(0.3, [-0.7, -np.pi]) == pytest.approx(np.subtract(elsewhere, 0.25), abs=0.02)


def test_a_single_y_with_a_gradient_takes_walls_and_events_too():
    assert_true_error(_solve({Need.DERIVATIVES, Need.WALLS, Need.EVENTS}), 1.85, 1e-3)


def test_those_hold_every_pair_that_combines():
    for pair in PAIRS:
        assert combine(*pair) == any(needs >= set(pair) for _, needs in TOGETHER + ON_A_BAND)


@pytest.mark.parametrize(
    "pair",
    [pair for pair in PAIRS if not combine(*pair)],
    ids=lambda pair: "-".join(need.name for need in pair),
)
def test_any_other_pair_is_refused_with_a_reason(pair):
    with pytest.raises((OptionError, ModelError), match="T is infinite, so"):
        _solve(set(pair))


def test_the_manual_has_that_table():
    assert table() in (ROOT / "docs/methods.md").read_text(encoding="utf-8")
