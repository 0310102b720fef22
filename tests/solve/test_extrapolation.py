import math

import pytest

from benchmarks.error_study import median_overestimate, trials
from benchmarks.family import families_in
from symbsde.grid.error.richardson import SECOND_ORDER
from symbsde.solve.extrapolation import extrapolate, observed_order
from symbsde.solve.regularity import FOURTH_ORDER, KINK_BETWEEN_NODES, KINKED

RESOLUTIONS = [2, 3, 4, 6, 8]


@pytest.mark.parametrize("power", [1, 2.5, 4])
def test_the_observed_order_allows_for_uneven_ratios(power):
    assert observed_order([3, 4, 6], [1 + r**-power for r in (3, 4, 6)]) == pytest.approx(power, abs=0.01)


def test_a_regular_sequence_is_extrapolated():
    values = [1 + r**-4 + r**-6 for r in RESOLUTIONS]
    found = extrapolate(RESOLUTIONS, values, 0.0, FOURTH_ORDER)
    answer = values[-1] + found.weight(RESOLUTIONS) * (values[-1] - values[-2])
    assert abs(answer - 1) <= found.error < abs(values[-1] - 1)


@pytest.mark.parametrize(
    ("regularity", "resolutions", "errors"),
    [
        (KINKED, [3, 4, 6, 8], [-4.897e-6, -1.551e-6, -2.889e-7, -7.851e-8]),  # a call's, by its closed form
        (SECOND_ORDER, [8, 12, 16, 24], [1 / r**2 - 0.03 / r - 10 / r**4 for r in (8, 12, 16, 24)]),
    ],
)
def test_a_slow_error_that_a_fast_one_hides_at_a_turn(regularity, resolutions, errors):
    found = extrapolate(resolutions, errors, 0.0, regularity)
    assert found.order
    assert abs(errors[-1] + found.weight(resolutions) * (errors[-1] - errors[-2])) <= found.error


def test_an_erratic_sequence_is_not():
    values = [1 + sign * r**-2 for sign, r in zip([1, -0.6, 0.9, -0.4, -0.7], RESOLUTIONS, strict=True)]
    found = extrapolate(RESOLUTIONS, values, 0.0, KINK_BETWEEN_NODES)
    assert found.order is None and abs(values[-1] - 1) <= found.error < math.inf


def test_a_growing_or_short_sequence_has_no_estimate():
    assert extrapolate(RESOLUTIONS, [float(r) for r in RESOLUTIONS], 0.0, FOURTH_ORDER).error == math.inf
    assert extrapolate(RESOLUTIONS[:3], [1.0] * 3, 0.0, FOURTH_ORDER).error == math.inf


def test_a_slice_of_the_study():
    found = [trial for family in families_in("tuned.gentle") for trial in trials(family, 12, seed=7)]
    assert sum(bool(trial.refusal) for trial in found) <= 0.03 * len(found)
    assert [trial for trial in found if trial.misses] == []
    assert median_overestimate(found) < 20
