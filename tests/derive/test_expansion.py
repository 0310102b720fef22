"""The expansions against their definitions, with a drift and diffusion that are not symmetric."""

import numpy as np
import pytest
import sympy as sp
from helpers import model, order, t, v, x, y, z1, z2

import symbsde
from benchmarks.tuned.gentle import manufactured
from symbsde.derive import jets

DRIFT = sp.Matrix([v**2 + t * x, sp.sin(x) - 3 * v])
SIGMA = sp.Matrix([[1 + v / 2, t], [x / 3, 2]])
DRIVER = z1**2 - y * z2 + t * x
FOLLOWING = sp.sin(x + 2 * v) + x**2 * v


@pytest.fixture(scope="module")
def module():
    return symbsde.compile(
        model(x=[x, v], z=[z1, z2], drift=DRIFT, diffusion=SIGMA, driver=DRIVER, x0=[0, 0])
    )


def _at(expression, time, point):
    return np.array(sp.Matrix([expression]).subs({t: time, x: point[0], v: point[1]}), float).squeeze()


def _expand(module, t0, t1, start, time=None):
    end = start + (t1 - t0) * _at(DRIFT, t0, start)
    jet = [
        _at(part, t1, end)
        for part in (FOLLOWING, sp.Matrix([FOLLOWING]).jacobian([x, v]), sp.hessian(FOLLOWING, [x, v]))
    ]
    return module.expansion(t0, t1, start, *jet, t=time), end, jet


def test_the_coefficients_are_the_papers(module):
    t0, time, t1, start = 0.2, 0.25, 0.4, np.array([0.3, -0.7])
    found, end, (u, grad, hess) = _expand(module, t0, t1, start, time)
    jacobian, sigma, left = _at(DRIFT.jacobian([x, v]), t1, end), _at(SIGMA, t1, end), t1 - time
    bend = sum(grad[i] * _at(sp.hessian(DRIFT[i], [x, v]), t1, end) for i in range(2))
    assert found.chi == pytest.approx(start + (time - t0) * _at(DRIFT, t0, start))
    assert found.y == pytest.approx(u)
    assert found.y1 == pytest.approx(grad + left * jacobian.T @ grad)
    assert found.g2 == pytest.approx(hess + left * (jacobian.T @ hess + hess @ jacobian + bend))
    assert found.y2_0 == pytest.approx(left * np.trace(hess @ sigma @ sigma.T))
    z = (grad + (t1 - t0) * jacobian.T @ grad) @ _at(SIGMA, t0, start)
    plain = u + (t1 - t0) * np.trace(hess @ sigma @ sigma.T) / 2
    assert found.z_hat == pytest.approx(z)
    assert found.y_hat == pytest.approx(plain + (t1 - t0) * (z[0] ** 2 - plain * z[1] + t0 * start[0]))


def test_y1_and_g2_are_the_derivatives_through_the_drift_path(module):
    """This pins the transpose without repeating the formula."""
    errors, steps, start = [], np.array([4e-4, 2e-4, 1e-4]), np.array([0.3, -0.7])
    for h in steps:
        carried = FOLLOWING.xreplace(dict(zip([x, v], sp.Matrix([x, v]) + h * DRIFT, strict=True)))
        found = _expand(module, 0.2, 0.2 + h, start)[0]
        exact = (
            _at(sp.Matrix([carried]).jacobian([x, v]), 0.2, start),
            _at(sp.hessian(carried, [x, v]), 0.2, start),
        )
        errors.append([np.abs(found.y1 - exact[0]).max(), np.abs(found.g2 - exact[1]).max()])
    assert order(1 / steps, errors) == pytest.approx([2, 2], abs=0.1)


def test_w1_and_w2_are_the_time_derivatives_of_a_solution():
    exact = sp.sin(x + t) * sp.exp(v * t / 2)
    spec = model(**manufactured([x, v], [z1, z2], DRIFT, SIGMA, DRIVER, exact), x0=[0, 0])._spec

    def jet(u):
        return jets.Jet(u, (u.diff(x), u.diff(v)), tuple(map(tuple, sp.hessian(u, [x, v]).tolist())))

    controls = dict(zip([z1, z2], sp.Matrix([exact]).jacobian([x, v]) * SIGMA, strict=True))
    terms = jets.second_order_terms(spec, jet(exact), jet(-exact.diff(t)))
    found = [_at(term.xreplace({y: exact, **controls}), 0.3, [0.4, -0.2]) for term in terms]
    assert found == pytest.approx(
        [float(_at(part, 0.3, [0.4, -0.2])) for part in (-exact.diff(t), exact.diff(t, 2))]
    )


def test_bad_arguments_are_refused(module):
    with pytest.raises(symbsde.OptionError, match="hess"):
        module.expansion(0, 1, [0, 0], 1, [0, 0], [1, 1])
    with pytest.raises(symbsde.OptionError, match="t0 <= t <= t1"):
        module.expansion(0, 1, [0, 0], 1, [0, 0], np.eye(2), t=2)
