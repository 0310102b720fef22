"""The formulas of Fujii and Takahashi's scheme. Numbers are the paper's; grid/paper/ runs them.

A step goes from t_i (LATER) back to t_(i-1) (EARLIER), and u-hat is the function already known at t_i.
"""

from collections.abc import Callable
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import derivative, dot
from symbsde.derive.coordinate_map import CoordinateMap
from symbsde.derive.discretise import NodeUpdate, weighted
from symbsde.derive.driver import driver_arguments, truncated_driver
from symbsde.derive.equation import SOLUTION
from symbsde.derive.formulas import Assignment
from symbsde.derive.jets import Jet, control, covariance, symbolic_jet, trace
from symbsde.derive.stencils import differences
from symbsde.derive.symbols import EARLIER, LATER, SPACING, TIME, WEIGHT, indexed
from symbsde.model.graph import substitute
from symbsde.model.spec import Matrix, Spec, Vector

_ORDER = 2  # section 5.1 takes three-point differences


class Nearest(sp.Function):
    """The nearest whole number."""


@dataclass(frozen=True)
class Coefficients:
    """The approximated coefficient functions of Definition C.2. Its y[2] equals y[1]."""

    y: sp.Expr
    y1: Vector
    g2: Matrix
    y2_0: sp.Expr


def coefficient_functions(
    drift: Vector,
    diffusion: Matrix,
    partial: Callable[[sp.Expr, int], sp.Expr],
    at_chi: Callable[[sp.Expr], sp.Expr],
    u_hat: Jet,
    remaining: sp.Expr,
) -> Coefficients:
    """At `remaining` before t_i. With remaining = h they are the cases listed under (4.3):

        y = u-hat,    y[1] = (I + h d_x b) d_x u-hat,    y[2]_0 = h Tr(d_xx u-hat sigma sigma')

    all taken at (t_i, chi), where chi = x + h b(t_(i-1), x) ends the drift path. `partial` differentiates
    along an axis, and `at_chi` evaluates there.
    """
    axes, gradient, hessian = range(len(drift)), u_hat.gradient, u_hat.hessian
    # The paper's convention: d_x b[j][k] is the derivative of b^k along x^j.
    d_x_b = [[partial(b, j) for b in drift] for j in axes]
    jacobian = [[at_chi(entry) for entry in row] for row in d_x_b]

    def g2_rate(j: int, k: int) -> sp.Expr:
        second = dot((at_chi(partial(entry, k)) for entry in d_x_b[j]), gradient)
        return dot(jacobian[j], hessian[k]) + dot(jacobian[k], hessian[j]) + second

    return Coefficients(
        y=u_hat.value,
        y1=tuple(gradient[j] + remaining * dot(jacobian[j], gradient) for j in axes),
        g2=tuple(tuple(hessian[j][k] + remaining * g2_rate(*sorted((j, k))) for k in axes) for j in axes),
        y2_0=remaining * trace(hessian, tuple(tuple(map(at_chi, row)) for row in covariance(diffusion))),
    )


@dataclass(frozen=True)
class Expansion:
    """One step from a single point, in the declared coordinates, given the jet `u_hat` at chi."""

    u_hat: Jet
    path_end: list[Assignment]  # chi at t_i
    arguments: list[Assignment]  # the y and z at which (4.2) takes the driver
    chi: Vector  # at TIME, as are the coefficients
    coefficients: Coefficients
    y_hat: sp.Expr  # (4.2)
    z_hat: Vector  # (4.3)


def short_term_expansion(spec: Spec) -> Expansion:
    u_hat, chi = symbolic_jet(spec.d, "u_next", "grad", "hess"), [indexed("chi", i) for i in range(spec.d)]
    end = {spec.t: LATER, **dict(zip(spec.x, chi, strict=True))}

    def at_start(expression: sp.Expr) -> sp.Expr:
        return substitute(expression, {spec.t: EARLIER})

    def at(time: sp.Symbol) -> Coefficients:
        return coefficient_functions(
            spec.drift,
            spec.diffusion,
            lambda expression, j: derivative(expression, spec.x[j]),
            lambda expression: substitute(expression, end),
            u_hat,
            LATER - time,
        )

    def path(time: sp.Symbol) -> Vector:
        return tuple(x + (time - EARLIER) * at_start(b) for x, b in zip(spec.x, spec.drift, strict=True))

    start = at(EARLIER)
    z_hat = control(start.y1, tuple(tuple(map(at_start, row)) for row in spec.diffusion))
    return Expansion(
        u_hat,
        path_end=list(zip(chi, path(LATER), strict=True)),
        arguments=[(spec.y, start.y + start.y2_0 / 2), *zip(spec.z, z_hat, strict=True)],
        chi=path(TIME),
        coefficients=at(TIME),
        y_hat=spec.y + (LATER - EARLIER) * at_start(spec.driver),
        z_hat=spec.z,
    )


def _taylor(nearest: Jet, offset: list[sp.Expr]) -> Jet:
    """Lemma 5.1: the jet at `offset` from the nearest node."""
    change = [dot(row, offset) for row in nearest.hessian]
    return Jet(
        nearest.value + dot(nearest.gradient, offset) + dot(change, offset) / 2,
        tuple(map(sp.Add, nearest.gradient, change)),
        nearest.hessian,
    )


def paper_update(map: CoordinateMap) -> NodeUpdate:
    """Step (ii) of Definition 5.1 at one node: Y-hat by (4.2), with h = WEIGHT.

    An axis that moves with its constant drift has chi on a node, as the footnote to that step suggests.
    """
    spec, working, u = map.spec, map.working, differences(SOLUTION, map.spec.d, _ORDER)
    axes = range(spec.d)
    travel = [
        sp.S.Zero if i in map.form.moving else WEIGHT * map.evaluate(working.drift[i], TIME) for i in axes
    ]
    chi = tuple(map.position(i, LATER) + travel[i] for i in axes)
    shifts = {i: Nearest(travel[i] / SPACING[i]) for i in axes if travel[i] != 0}
    u_hat = _taylor(u.jet, [travel[i] - shifts.get(i, 0) * SPACING[i] for i in axes])

    def partial(expression: sp.Expr, i: int) -> sp.Expr:
        axis = working.axes[i]
        return derivative(expression, spec.x[i]) * (spec.x[i] - axis.low if axis.log else 1)

    found = coefficient_functions(
        working.drift, working.diffusion, partial, lambda e: map.evaluate(e, LATER, chi), u_hat, WEIGHT
    )
    sigma = tuple(tuple(map.evaluate(entry, TIME) for entry in row) for row in working.diffusion)
    y = found.y + weighted(found.y2_0 / WEIGHT) / 2
    y_hat = spec.y + weighted(map.evaluate(truncated_driver(spec), TIME))
    return NodeUpdate(u.stencils, driver_arguments(spec, y, control(found.y1, sigma)), (y_hat,), shifts)
