"""The map from grid coordinates s to the states, and the model's coefficients in s.

Its form is chosen here (see interface.structure.MapForm), and its numbers by each solve.
"""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import along, dot
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.jets import covariance
from symbsde.derive.symbols import DDW, DW, ORIGIN, SHEAR, SLIDE, SWELL, UNSHEAR, VELOCITY, WIDTH, S, W
from symbsde.interface.structure import MapForm
from symbsde.model import functions as real
from symbsde.model.graph import depends, substitute
from symbsde.model.spec import Matrix, Spec, Vector


@dataclass(frozen=True)
class CoordinateMap:
    spec: Spec
    working: Coordinates
    form: MapForm

    def position(self, i: int, time: sp.Expr) -> sp.Expr:
        """The working coordinate of a node."""
        if self.form.graded:
            w = W[i]
        elif i in self.form.stretched:
            w = ORIGIN[i] + WIDTH[i] * sp.sinh(S[i])
        else:
            w = S[i] + sp.Add(*(SHEAR[i, j] * S[j] for j in range(i) if self.form.sheared))
        if self.spec.x[i] in self.spec.bounded:
            w = w * (1 + SWELL[i]) + SLIDE[i]
        return w + VELOCITY[i] * time if i in self.form.moving else w

    def by_s(self, expression: sp.Expr, i: int) -> sp.Expr:
        """The derivative along grid axis i."""
        return along(expression, {S[i]: sp.S.One, W[i]: DW[i], DW[i]: DDW[i]})

    def at_rest(self, expression: sp.Expr) -> sp.Expr:
        """With the barriers where they are, once nothing more is to be differentiated."""
        axes = range(self.spec.d)
        return substitute(expression, {family[i]: sp.S.Zero for family in (SLIDE, SWELL) for i in axes})

    def evaluate(self, expression: sp.Expr, time: sp.Expr, positions: Vector | None = None) -> sp.Expr:
        """A function of (t, x) at the nodes, or at other working `positions`."""
        values = {self.spec.t: time}
        for i, (state, axis) in enumerate(zip(self.spec.x, self.working.axes, strict=True)):
            w = self.position(i, time) if positions is None else positions[i]
            if axis.log:
                # A product of exponentials, so that each factor can leave the inner loop.
                values[state] = axis.low + sp.Mul(*map(sp.exp, sp.Add.make_args(w)))
                values[sp.log(state - axis.low)] = w
            else:
                w = w if axis.low is None else real.Larger(w, axis.low)
                values[state] = w if axis.high is None else real.Smaller(w, axis.high)
        return substitute(expression, values)

    def coefficients(self, time: sp.Expr, cancelled: bool) -> tuple[Vector, Matrix, Matrix]:
        """Drift, diffusion and covariance of s, by Ito's formula: ds = (dw - w'' d<s> / 2) / w'.

        With `cancelled`, the terms that the velocity and the shear are chosen to cancel are left out.
        """
        axes, sheared = range(self.spec.d), self.form.sheared
        first = [self.by_s(self.position(i, time), i) for i in axes]
        rows, variance = (
            [[self.evaluate(entry, time) for entry in row] for row in matrix]
            for matrix in (self.working.diffusion, covariance(self.working.diffusion))
        )
        drift = []
        for i in axes:
            b = self.evaluate(self.working.drift[i], time)
            if i in self.form.moving:
                b = (
                    sp.S.Zero
                    if cancelled and _has_constant_drift(self.spec, self.working, i)
                    else b - VELOCITY[i]
                )
            drift.append(b - variance[i][i] * self.by_s(first[i], i) / (2 * first[i] ** 2))
        inverse = [
            [1 / first[i] if i == j else UNSHEAR[i, j] if sheared and j < i else 0 for j in axes]
            for i in axes
        ]
        half = [[dot(inverse[i], column) for column in variance] for i in axes]
        diagonal = sheared and cancelled
        return (
            tuple(dot(row, drift) for row in inverse),
            tuple(tuple(dot(row, column) for column in zip(*rows, strict=True)) for row in inverse),
            tuple(
                tuple(0 if diagonal and i != j else dot(half[min(i, j)], inverse[max(i, j)]) for j in axes)
                for i in axes
            ),
        )


def uniform_map(spec: Spec, working: Coordinates) -> CoordinateMap:
    """Even nodes, carried along by any constant drift."""
    moving = tuple(i for i in range(spec.d) if _has_constant_drift(spec, working, i))
    form = MapForm(working.logarithmic, moving, (), False, working.is_constant(spec))
    return CoordinateMap(spec, working, form)


def graded_map(spec: Spec, working: Coordinates) -> CoordinateMap:
    """Nodes that stand still, and crowd wherever a solve wants them."""
    form = MapForm(working.logarithmic, (), (), False, working.is_constant(spec), graded=True)
    return CoordinateMap(spec, working, form)


def fitted_map(spec: Spec, working: Coordinates, has_breakpoints: bool) -> CoordinateMap:
    """Moving with a constant drift, stretched where the noise varies, and sheared to remove a correlation."""
    axes, noise = range(spec.d), [entry for row in working.diffusion for entry in row]
    # An axis that anything else looks at stays put: its constants are then computed once.
    onlookers = [*working.drift, *noise, spec.driver, *spec.obstacles]
    moving = tuple(
        i
        for i, state in enumerate(spec.x)
        if (_has_constant_drift(spec, working, i) or _accumulates(working, i))
        and state not in (*spec.bounded, *spec.mapped)
        and not depends(onlookers, [state])
    )
    stretched = tuple(
        i
        for i, (b, row) in enumerate(zip(working.drift, working.diffusion, strict=True))
        if not (i in moving and _has_constant_drift(spec, working, i))
        and depends(row if any(entry != 0 for entry in row) else [b], spec.x)
    )
    variance = covariance(working.diffusion)
    sheared = (
        any(variance[i][j] != 0 for i in axes for j in range(i))
        and not depends(noise, (spec.t, *spec.x))
        and not (spec.bounded or has_breakpoints)  # those must lie along grid lines
        and not spec.mapped
        and all(_has_constant_drift(spec, working, i) for i in axes)
    )
    form = MapForm(working.logarithmic, moving, stretched, sheared, working.is_constant(spec))
    return CoordinateMap(spec, working, form)


def _accumulates(working: Coordinates, i: int) -> bool:
    """An integral of other states. Its nodes move with its mean drift, which may dwarf its spread."""
    axis = working.axes[i]
    return axis.low is None and axis.high is None and all(entry == 0 for entry in working.diffusion[i])


def _has_constant_drift(spec: Spec, working: Coordinates, i: int) -> bool:
    axis = working.axes[i]
    free = axis.log or (axis.low is None and axis.high is None)
    return free and not depends([working.drift[i]], (spec.t, *spec.x))
