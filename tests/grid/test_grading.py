import numpy as np
import pytest

from symbsde.grid.fused.grading import SLOPE_ERROR, Cluster, Grading, Ramp
from symbsde.grid.fused.kernels.geometry import grade
from symbsde.interface.intervals import Interval


def test_one_cluster_is_a_sinh():
    grading, s = Grading([Cluster(2.0, 0.5, 1.0)], Ramp(0.0), -50, 50, 0.0), np.linspace(-5, 5, 101)
    assert grading.position(s) == pytest.approx(2 + 0.5 * np.sinh(s), rel=1e-11, abs=1e-11)
    assert grading.derivatives(s)[0] == pytest.approx(2 / np.cosh(s), rel=SLOPE_ERROR)


@pytest.fixture(params=range(8))
def grading(request):
    random = np.random.default_rng(request.param)
    local = [Cluster(random.uniform(-1, 1), 10 ** random.uniform(-7, -1), 0.5, 0.5) for _ in range(3)]
    return Grading([Cluster(0.0, 0.4, 0.4), *local], Ramp(0.0, 0.4, 1 / 50, 1 / 3), -3, 3, 1.0)


def test_any_grading_rises_and_has_an_exact_inverse(grading):
    w = np.linspace(-3, 3, 1001)
    s = grading.coordinate(w)
    assert grading.position(s) == pytest.approx(w, abs=5e-14)  # the last place of s, times dw / ds
    assert (np.diff(grading.position(np.linspace(s[0], s[-1], 20_001))) > 0).all()
    bounds = grading.position(Interval(s[:-1], s[1:]))
    assert (bounds.low, bounds.high) == (pytest.approx(w[:-1]), pytest.approx(w[1:]))


def test_the_kernels_and_numpy_agree(grading):
    class Axis:
        pieces, piece_count = grading.pieces.ravel(), len(grading.pieces)
        first_piece, piece_length = grading.first, grading.piece_length

    s = grading.coordinate(np.linspace(-3, 3, 50))
    assert [grade(Axis, one) for one in s] == grading.position(s).tolist()


def test_five_points_difference_the_state_itself_exactly():
    grading, s = Grading([Cluster(0.0, 0.4, 1.0)], Ramp(0.0), -1, 1, 0.0), np.linspace(-2, 2, 21)
    w, dw, ddw = grading.metric(s, 4, logarithmic=True)
    x, h = np.exp(w), 0.2
    first = (8 * (x[3:-1] - x[1:-3]) - (x[4:] - x[:-4])) / (12 * h)
    second = (16 * (x[3:-1] + x[1:-3]) - (x[4:] + x[:-4]) - 30 * x[2:-2]) / (12 * h**2)
    assert first == pytest.approx((x * dw)[2:-2], rel=1e-10)
    assert second == pytest.approx((x * (ddw + dw**2))[2:-2], rel=1e-9)
