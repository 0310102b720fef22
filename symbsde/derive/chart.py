"""How grid coordinates map to states, and the model's coefficients in them.

A stretched axis has w = origin + width sinh(s), and any other w = shear s + velocity t. The form is
chosen here; the numbers are chosen for each solve.
"""

from dataclasses import dataclass

import sympy as sp

from symbsde.derive.calculus import depends, derivative, dot, substitute
from symbsde.derive.coordinates import Coordinates
from symbsde.derive.expansion import covariance
from symbsde.derive.formulas import indexed
from symbsde.derive.roughness import roughness
from symbsde.model import functions as real
from symbsde.model.spec import Matrix, Spec, Vector


@dataclass(frozen=True)
class Chart:
    spec: Spec
    working: Coordinates
    moves: tuple[bool, ...]
    stretched: tuple[bool, ...]
    sheared: bool

    @property
    def s(self) -> Vector:
        return tuple(indexed("axis", i) for i in range(self.spec.d))

    def position(self, i: int, time: sp.Expr) -> sp.Expr:
        """The working coordinate of a node. `slide` and `swell` are zero, but vary with a barrier."""
        s = self.s
        if self.stretched[i]:
            w = indexed("origin", i) + indexed("width", i) * sp.sinh(s[i])
        else:
            w = s[i] + sp.Add(*(indexed("shear", i, j) * s[j] for j in range(i) if self.sheared))
        if self.spec.x[i] in self.spec.barriers:
            w = w * (1 + indexed("swell", i)) + indexed("slide", i)
        return w + indexed("velocity", i) * time if self.moves[i] else w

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

    def coefficients(self, time: sp.Expr, exact_frame: bool) -> tuple[Vector, Matrix, Matrix]:
        """Drift, diffusion and covariance in grid coordinates.

        With `exact_frame`, the terms that the velocity and the shear are chosen to cancel are left out.
        """
        axes = range(self.spec.d)
        slopes = [derivative(self.position(i, time), self.s[i]) for i in axes]
        rows = [[self.evaluate(entry, time) for entry in row] for row in self.working.diffusion]
        spread = [[self.evaluate(entry, time) for entry in row] for row in covariance(self.working.diffusion)]
        drift = []
        for i in axes:
            b = self.evaluate(self.working.drift[i], time)
            if self.moves[i]:
                b = sp.S.Zero if exact_frame else b - indexed("velocity", i)
            drift.append(b - spread[i][i] * derivative(slopes[i], self.s[i]) / (2 * slopes[i] ** 2))
        inverse = [
            [
                1 / slopes[i] if i == j else indexed("unshear", i, j) if self.sheared and j < i else 0
                for j in axes
            ]
            for i in axes
        ]
        half = [[dot(inverse[i], column) for column in spread] for i in axes]
        diagonal = self.sheared and exact_frame
        return (
            tuple(dot(row, drift) for row in inverse),
            tuple(tuple(dot(row, column) for column in zip(*rows, strict=True)) for row in inverse),
            tuple(
                tuple(0 if diagonal and i != j else dot(half[min(i, j)], inverse[max(i, j)]) for j in axes)
                for i in axes
            ),
        )


def paper_chart(spec: Spec, working: Coordinates) -> Chart:
    """Uniform, and carried along by any constant drift, as in the paper's footnote."""
    moves = tuple(_has_constant_drift(spec, working, i) for i in range(spec.d))
    return Chart(spec, working, moves, (False,) * spec.d, False)


def grid_chart(spec: Spec, working: Coordinates) -> Chart:
    entries = [entry for row in working.diffusion for entry in row]
    # An axis that anything else looks at stays put: its tables are then computed once.
    onlookers = [*working.drift, *entries, spec.driver, *spec.obstacles]
    moves = tuple(
        _has_constant_drift(spec, working, i)
        and state not in spec.barriers
        and not depends(onlookers, [state])
        for i, state in enumerate(spec.x)
    )
    stretched = tuple(
        not moving and (depends(row, spec.x) or (not any(e != 0 for e in row) and depends([b], spec.x)))
        for moving, b, row in zip(moves, working.drift, working.diffusion, strict=True)
    )
    spread = covariance(working.diffusion)
    sheared = (
        any(spread[i][j] != 0 for i in range(spec.d) for j in range(i))
        and not depends(entries, (spec.t, *spec.x))
        and not (spec.barriers or roughness(spec, working).landmarks)
        and all(_has_constant_drift(spec, working, i) for i in range(spec.d))
    )
    return Chart(spec, working, moves, stretched, sheared)


def _has_constant_drift(spec: Spec, working: Coordinates, i: int) -> bool:
    axis = working.axes[i]
    free = axis.log or (axis.low is None and axis.high is None)
    return free and not depends([working.drift[i]], (spec.t, *spec.x))
