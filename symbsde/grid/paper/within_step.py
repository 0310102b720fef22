"""Y-hat and Z-hat along paths within one step, by the small-variance expansion of the paper's appendix C.

About the drift path chi, X = chi + X1 + X2 / 2, where

    dX1 = b' X1 dt + sigma dW,        dX2 = (b' X2 + b''(X1, X1)) dt + 2 sigma' X1 dW.

With the coefficient functions y, y1, G2 and y2_0 of Definition C.2,

    Y-hat = y + X1 . y1 + (X2 . y1 + X1 . G2 X1 + y2_0) / 2 + (t_i - t) f
    Z-hat = (y1 + G2 X1) sigma + y1 (sigma' X1).
"""

import numpy as np

from symbsde.interface.functions import Array, Function, dense
from symbsde.solve.interpolant import Interpolant
from symbsde.solve.problem import Problem


class WithinStep:
    """Follows the paths from x over one step, from `earlier` to `later`. Arrays are (component, path)."""

    def __init__(
        self, problem: Problem, surface: Interpolant, earlier: float, later: float, x: Array
    ) -> None:
        self._problem, self._start = problem, x
        self._earlier, self._later = np.float64(earlier), np.float64(later)
        self._drift = problem.functions.drift(self._earlier, x)
        chi = np.clip((x + (later - earlier) * self._drift).T, *surface.region.T).T
        self._u_hat = surface.at(np.full(x.shape[1], later), chi, 2).values
        self._x1, self._x2 = np.zeros(x.shape), np.zeros(x.shape)

    def _at_chi(self, function: Function | None, t: float) -> Array:
        """Return a function on the drift path at time t. A derivative that is infinite there counts as 0."""
        assert function
        problem = self._problem
        chi = np.clip((self._start + (t - self._earlier) * self._drift).T, problem.low, problem.high).T
        return np.nan_to_num(function(np.float64(t), chi), posinf=0.0, neginf=0.0)

    def advance(self, t: float, h: float, dw: Array) -> None:
        """Take X1 and X2 from t to t + h, with the Brownian increments dw."""
        functions, x1, x2 = self._problem.functions, self._x1, self._x2
        b_x, b_xx = self._at_chi(functions.drift_dx, t), self._at_chi(functions.drift_dxx, t)
        sigma, sigma_x = self._at_chi(functions.diffusion, t), self._at_chi(functions.diffusion_dx, t)
        kick = np.einsum("ijn,jn->in", sigma, dw)
        self._x1 = x1 + h * np.einsum("ikn,kn->in", b_x, x1) + kick
        self._x2 = x2 + h * (np.einsum("ikn,kn->in", b_x, x2) + np.einsum("ikln,kn,ln->in", b_xx, x1, x1))
        # X1 moves during the substep too, which is Milstein's term.
        self._x2 += np.einsum("ijkn,kn,jn->in", sigma_x, 2 * x1 + kick, dw)
        self._x2 -= h * np.einsum("ijkn,kjn->in", sigma_x, sigma)

    def at(self, t: float, x: Array) -> tuple[Array, Array]:
        """Return Y-hat and Z-hat at time t, where the paths have reached x."""
        problem, u_hat, x1, d = self._problem, self._u_hat, self._x1, self._problem.d
        assert problem.model.code.expansion
        terms = problem.model.code.expansion(
            self._earlier, self._later, np.float64(t), self._start,
            u_hat.value, u_hat.gradient, u_hat.hessian, problem.parameters,
        )  # fmt: skip
        y1 = dense(terms.y1, (d,), x.shape[1:])
        g2_x1 = np.einsum("ikn,kn->in", dense(terms.g2, (d, d), x.shape[1:]), x1)
        y = terms.y + ((x1 + self._x2 / 2) * y1 + x1 * g2_x1 / 2).sum(axis=0) + terms.y2_0 / 2
        z = np.einsum("in,ijn->jn", y1 + g2_x1, self._at_chi(problem.functions.diffusion, t))
        z += np.einsum("kn,ijkn,in->jn", x1, self._at_chi(problem.functions.diffusion_dx, t), y1)
        return y + (self._later - t) * problem.functions.driver(self._earlier, x, y, z), z
