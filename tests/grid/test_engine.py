"""The engine on three points: its orders, the signs of its monotone matrix, and features that are crossed."""

import math

import numpy as np
import pytest
import sympy as sp
from helpers import assert_true_error, order, positive, solver, t, v, x, y
from scipy.integrate import quad
from scipy.special import logsumexp
from scipy.stats import norm, poisson

from symbsde import Event, InstabilityError, Jump, ModelError, Table
from symbsde.grid.assembled import level
from symbsde.grid.assembled.operators import LINES, MONOTONE
from symbsde.grid.assembled.plan.first_plan import first_plan

y1, y2, p, H, H1, H2, U, G, c = sp.symbols("y1 y2 p H H1 H2 U G c")


def travelling(states, drift=0.0, noise=0.7, correlation=0.0):
    """Return a solver whose solution is a wave that travels and fades, and its value at the start."""
    d = len(states)
    u = sp.exp(-t) * sp.sin(sum(states) + 2 * t + 0.5)
    sigma = noise * sp.Matrix([[1, 0], [correlation, math.sqrt(1 - correlation**2)]])[:d, :d]
    generator = sum(drift * u.diff(s) for s in states) + (sigma * sigma.T * sp.hessian(u, states)).trace() / 2
    source = -u.diff(t) - generator + u**2 / 2
    keywords = {"x": states, "x0": [0] * d, "drift": [drift] * d, "diffusion": sigma, "T": 0.5}
    return solver(**keywords, driver=source - y**2 / 2, terminal=u), math.sin(0.5)


@pytest.mark.parametrize(
    ("method", "states", "keywords", "expected"),
    [
        ("lines", [x], {}, 2),
        ("lines", [x], {"drift": 1, "noise": 0}, 2),
        ("lines", [x, v], {"correlation": 0.5}, 2),
        ("monotone", [x], {}, 2),
        ("monotone", [x], {"drift": 1, "noise": 0}, 1),
        ("monotone", [x, v], {"correlation": -0.5}, 2),
    ],
    ids=["BDF2", "upwind", "factored", "monotone BDF2", "added diffusion", "explicit"],
)
def test_each_operator_and_stepper_has_its_order(method, states, keywords, expected, monkeypatch):
    monkeypatch.setattr("symbsde.grid.assembled.plan.plan.allows_fourth_order", lambda _: False)
    model, exact = travelling(states, **keywords)
    levels = model.solve(method=method, rtol=1e-5 if len(states) == 1 else 1e-4).levels[-3:]
    cells = [own.size ** (1 / len(states)) - 1 for own in levels]
    assert order(cells, [own.y0 - exact for own in levels]) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("jumps", "expected"), [(False, 2), (True, 1)], ids=["BDF2", "Euler"])
def test_the_order_in_time_on_given_steps(jumps, expected):
    """u is free of x near the start, so only the steps err. A far jump in the data calls for Euler's."""
    terminal = 1 + int(jumps) * sp.Heaviside(x - 6)
    model = solver(diffusion=0.7, hessian=H, driver=sp.cos(3 * t) * y + 1e-9 * positive(H), terminal=terminal)
    steps, exact = [40, 80, 160], math.exp(math.sin(3) / 3)
    found = [model.solve(steps=count) for count in steps]
    assert [own.steps for own in found] == steps and found[0].error is None
    assert order(steps, [own.y0 - exact for own in found]) == pytest.approx(expected, abs=0.1)


def test_given_steps_that_are_too_long_for_a_growing_solution():
    with pytest.raises(InstabilityError, match="take more"):
        solver(hessian=H, driver=5 * y + positive(H), terminal=sp.cos(x)).solve(steps=2)


def jacobian(mesh):
    """Return that of the rate of change, by differences of the compiled operator itself."""
    mesh.linearise(0.0)
    mesh.linearise(0.0)  # which has the signs of the mixed terms
    rate, columns = mesh.right[0].copy(), []
    for node in range(mesh.count):
        mesh.u[0, node] += 1.0
        mesh.linearise(0.0)
        columns.append(mesh.right[0] - rate)
        mesh.u[0, node] -= 1.0
    return np.column_stack(columns)


@pytest.mark.parametrize(("speed", "correlation"), [(20, 0), (1, 0.3), (1, -0.3)])
def test_only_the_monotone_matrix_has_no_negative_weight(speed, correlation):
    """Between two walls, the drift along v outweighs the noise; or else the states are correlated."""
    model = solver(
        x=[x, v], x0=[0, 0], drift=[0, speed * sp.cos(2 * v)], terminal=sp.sin(x + v), T=0.1,
        diffusion=[[1, 0], [correlation, math.sqrt(1 - correlation**2)]], reflecting={v: (-0.5, 0.5)},
        barriers={x: (-0.5, 0.5)},
    )  # fmt: skip
    found, least = model.solve(method="lines", rtol=1e-1), {}
    for operator in (LINES, MONOTONE):
        with np.errstate(all="ignore"):
            plan = first_plan(found._problem, found._options, operator)
            mesh = level.Mesh(plan, plan.problem, plan.layouts, 2, False)
        weights = jacobian(mesh)[mesh.free[0] > 0]
        assert np.abs(weights.sum(axis=1)).max() < 1e-9  # a constant does not change
        least[operator] = np.sort(weights, axis=1)[:, 1].min()  # the least of all is the diagonal
    assert least[LINES] < -1 and least[MONOTONE] >= -1e-9


def crossed(features, stationary):
    """Return a solver of two components, whose source makes them given waves; and those waves."""
    clock, ys, curvatures = 0 if stationary else t, [y1, y2], [H1, H2]
    exact = [2 + sp.exp(-clock / 2) * sp.cos(x + clock + k) * (1 + k) / 2 for k in range(2)]
    drift, keywords, drivers = -x / 2 + (y1 / 5 if "coupling" in features else 0), {}, []
    for k, u in enumerate(exact):
        f = ys[1 - k] - 2 * ys[k] + (sp.Min(curvatures[k], 0) / 10 if "control" in features else 0)
        jumps = u.subs(x, x / 2 + 0.3) - u if "jumps" in features else 0
        whole = drift * u.diff(x) + u.diff(x, 2) / 4 + jumps + f
        drivers.append(
            f - u.diff(t) - whole.xreplace({y1: exact[0], y2: exact[1], curvatures[k]: u.diff(x, 2)})
        )
    if "jumps" in features:
        keywords["jumps"] = [Jump(1, {x: x / 2 + 0.3})]
    if "wall" in features:  # the flux is y's own part too
        fluxes = [u - own - u.diff(x) for u, own in zip(exact, ys, strict=True)]
        keywords |= {"reflecting": {x: (-0.5, None)}, "flux": fluxes}
    if "moving" in features:
        keywords |= {"barriers": {x: (None, 1 + t / 2)}, "rebate": exact}
    if "events" in features:
        paid = [own + u - u.subs(x, x / 2) for u, own in zip(exact, ys, strict=True)]
        keywords["events"] = [Event([0.4], x={x: x / 2}, y=paid)]
    model = solver(
        y=ys, hessian=curvatures, drift=drift, diffusion=sp.sqrt(0.5), driver=drivers, x0=0.2,
        terminal=[0, 0] if stationary else exact, T=sp.oo if stationary else 1, **keywords,
    )  # fmt: skip
    return model, exact


@pytest.mark.parametrize(
    ("features", "method"),
    [
        ({"jumps", "wall", "moving", "events"}, "lines"),
        ({"control", "coupling", "jumps", "wall", "moving", "events"}, "monotone"),
        ({"control", "coupling", "jumps", "wall", "for ever"}, "monotone"),
    ],
    ids=["lines", "monotone", "for ever"],
)
def test_crossed_features_on_a_solution_that_varies_in_time(features, method):
    model, exact = crossed(features, "for ever" in features)
    found = model.solve(rtol=1e-4, region=[(-0.4, 0.9)])

    def at(formulas, time, place):
        return np.array([float(own.subs({t: time, x: place})) for own in formulas])

    assert found.method == method
    assert_true_error(found, at(exact, 0, 0.2), 1e-4)
    assert np.all(
        abs(found.gradient0[:, 0] - at([u.diff(x) for u in exact], 0, 0.2)) <= found.gradient0_error[:, 0]
    )
    assert np.all(abs(found.theta0 - at([u.diff(t) for u in exact], 0, 0.2)) <= found.theta0_error)
    assert np.all(found.theta0_error < 0.05)
    assert found.y(0.7, 0.8) == pytest.approx(at(exact, 0.7, 0.8), rel=1e-3)
    assert sum(found.error_parts.values()) == pytest.approx(found.error)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"driver": [positive(H1) - y2, y1]}, "no comparison principle.*'y1' falls with 'y2'"),
        ({"driver": [H2 / 4, 0]}, "uses the Hessian of another component"),
        (
            {
                "driver": [positive(H1) - 2 * G, 0],
                "jumps": [Jump(1, {x: x + 1}, change=[U, c], integrals={G: U})],
            },
            "falls as the value after a jump rises",
        ),
    ],
)
def test_an_equation_without_a_comparison_principle(keywords, cause):
    with pytest.raises(ModelError, match=cause):
        solver(y=[y1, y2], hessian=[H1, H2], terminal=[sp.sin(x), sp.cos(x)], **keywords).solve()


def test_a_component_that_does_not_act_back_may_drive_another_downwards():
    """y1 is convex, and so takes the greater variance 2. y2 is minus its integral."""
    found = solver(y=[y1, y2], hessian=[H1, H2], terminal=[x**2, 0], driver=[positive(H1) / 2, -y1]).solve()
    assert_true_error(found, np.array([2.0, -1.5]), 1e-4)


PRIZE = 1e33 * sp.Heaviside(x - 8.5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"terminal": 1 + PRIZE},
        {"terminal": 1, "barriers": {x: (None, 8.5)}, "rebate": 1e33},
        {"terminal": 1, "events": [Event([0.9999], y=y + PRIZE)]},
    ],
    ids=["terminal", "rebate", "event"],
)
def test_a_large_payment_that_only_a_chain_of_jumps_reaches(keywords):
    """It takes nine jumps, of which there are 0.001 on average."""
    model = solver(diffusion=0.01, jumps=[Jump(1e-3, {x: x + 1})], **keywords)
    exact = 1 + 1e33 * poisson.sf(8, 1e-3 * (0.9999 if "events" in keywords else 1))
    assert exact > 3
    assert_true_error(model.solve(rtol=1e-2), exact, 1e-2)


PEAK = 100 * sp.exp(-((x - 12) ** 2) / 4)


@pytest.mark.parametrize(
    ("keywords", "time"),
    [
        ({"terminal": PEAK, "reflecting": {x: (-20, None)}}, 1),
        ({"terminal": 0, "events": [Event([0.9], y=y + PEAK)]}, 0.9),
        ({"terminal": 0, "barriers": {x: (None, 12)}, "rebate": 100}, None),
    ],
    ids=["wall", "event", "rebate"],
)
@pytest.mark.parametrize("method", ["lines", "monotone"])
def test_a_far_payment_that_an_unbounded_control_reaches(keywords, time, method):
    """By Cole and Hopf, exp(Y0) is the mean of exp(payment)."""
    scores = np.arange(-20, 30, 0.001)
    exact = np.logaddexp(0, 100 + math.log(2) + norm.logsf(12))
    if time:
        exact = logsumexp(sp.lambdify(x, PEAK)(math.sqrt(time) * scores) + norm.logpdf(scores), b=0.001)
    assert_true_error(
        solver(gradient=p, driver=p**2 / 2, **keywords).solve(rtol=3e-2, method=method), exact, 3e-2
    )


def test_a_far_wall_whose_flux_an_unbounded_control_earns():
    """exp(u) solves the heat equation with Robin's condition, whose solution is Carslaw and Jaeger's."""
    model = solver(gradient=p, driver=p**2 / 2, terminal=0, reflecting={x: (None, 30)}, flux=70)
    exact = math.log(2) + 70**2 / 2 - 70 * 30 + norm.logcdf(70 - 30)
    assert_true_error(model.solve(rtol=3e-2, method="monotone"), exact, 3e-2)


def test_a_far_payment_that_reaches_a_steered_component_through_another():
    """y2 is a Gaussian in closed form. Given as a source, it makes one equation with the same y1."""
    width = 4 + 2 * (1 - t)
    source = 400 * sp.sqrt(4 / width) * sp.exp(-((x - 13) ** 2) / width)
    alone = solver(gradient=p, driver=p**2 / 2 + source, terminal=0).solve(rtol=1e-2)
    q = sp.Symbol("q")
    system = solver(y=[y1, y2], gradient=[p, q], driver=[p**2 / 2 + y2, 0], terminal=[0, source.subs(t, 1)])
    found = system.solve(rtol=3e-2, atol=1e-3)
    assert alone.y0 > 50
    assert abs(found.y0[0] - alone.y0) <= found.error[0] + alone.error


def test_the_first_order_error_of_leaning_upwind_is_counted():
    speed, noise, height, start = 1.341768966, 0.026581613, 0.003419091, 8.252274199
    model = solver(drift=speed, diffusion=noise, terminal=2 + sp.cos(x) + height * sp.sin(7 * x), x0=start)
    end, damping = start + speed, math.exp(-(noise**2) / 2)
    exact = 2 + damping * math.cos(end) + height * damping**49 * math.sin(7 * end)
    assert_true_error(model.solve(rtol=1e-5, method="lines"), exact, 1e-5)


def test_steps_of_a_table_whose_errors_of_two_orders_cancel():
    """Y0 is the discounted integral over time of the table's mean under a normal law."""
    knots = np.array([-1.416, -1.373, 1.256, 1.285, 1.339, 1.577, 1.831, 2.777, 2.785]) - 0.3166
    values = np.array([0.664, 0.823, 0.899, 0.915, 0.914, 0.188, 0.439, 0.511, 0.903])

    def paid(time):
        return math.exp(-time / 2) * (values[0] + np.diff(values) @ norm.sf(knots[1:] / math.sqrt(time)))

    f = sp.Function("f")
    model = solver(driver=f(x) - y / 2, terminal=0, parameters={f: Table(knots, values, kind="step")})
    assert_true_error(model.solve(method="lines"), quad(paid, 0, 1)[0], 1e-4)
