"""What is left of the equation once the Ornstein-Uhlenbeck operator is taken out.

In the notation of `standard_coordinates`, the equation is v_t + kappa (laplacian v - s . grad v) + N = 0.
Where those coordinates are exact, the remainder N is the driver less the effective drift theta that they
follow:

    N = f(t, x, v, z) - theta . z.

Elsewhere theta = 0, and N also holds the true generator less that operator. With b the drift of w, and A the
covariance rate of s,

    N = f + (b - dw/dt) . grad_w v + kappa s . grad v + (A - 2 kappa I) : hess v / 2.
"""

from collections.abc import Callable

import numpy as np

from symbsde.interface.functions import Array, Entries, dense
from symbsde.methods.spectral.hermite import Nodes
from symbsde.methods.spectral.standard_coordinates import StandardCoordinates
from symbsde.solve.budget import Budget
from symbsde.solve.options import Options
from symbsde.solve.truncation import NO_CAP, Truncation

# The cap over the largest terminal z, where z cannot grow. Empirical: the nodes may miss the true maximum.
_BOUNDED_HEADROOM = 1.1
# The stiffness is this quantile over the nodes. Empirical: the outermost few should not set the step.
_STIFFNESS_QUANTILE = 0.9
# The run on half as many steps must be stable too: a step is, up to 2.5 / (the rate of mean reversion).
_REVERSION_SHARE = 2 / 2.5
# These two affect only speed and memory.
_DENSE_ENTRIES_PER_STATE = 4  # beyond this, one matrix product replaces a loop over the diffusion's entries
_BLOCK_SIZE = 1 << 21  # numbers in a dense block of diffusion matrices: 16 MiB

# Given the time, the part of v that the series does not hold: its values at the nodes, and its gradient by s.
Residual = Callable[[float], tuple[Array, Array | None]]


class Remainder:
    """N on one set of nodes. Beyond |z_j| = `cap`, the driver is continued along its tangent."""

    def __init__(self, standard: StandardCoordinates, nodes: Nodes, budget: Budget) -> None:
        self.standard, self.nodes, self.budget = standard, nodes, budget
        self._problem = standard.problem
        self.correlated = standard.correlate(nodes.points)
        self._needs_gradient = self._problem.structure.driver_uses_z or not standard.exact
        self.cap = NO_CAP

    def stiffness(self, terminal: Array, gradient: Array | None) -> float:
        """T times the rate |df/dy| + |df/dz - theta|^2 / 2 at which the driver acts, at the terminal value.

        Steps as many as this each change y by at most its own size, and let the drift that is left move X
        about as far as the noise does.
        """
        problem, T = self._problem, np.float64(self._problem.T)
        x, z = self._terminal_states_and_control(gradient)
        by_y = problem.functions.driver_dy(T, x, terminal, z)
        by_z = problem.functions.driver_dz(T, x, terminal, z)
        rates = np.abs(by_y) + 0.5 * np.square(by_z - self.standard.effective_drift[:, None]).sum(axis=0)
        reversion = np.abs(problem.functions.reversion(T, problem.x0))[
            ~np.array(self.standard.coordinates.is_log)
        ]
        fastest = max(
            np.nan_to_num(np.quantile(rates, _STIFFNESS_QUANTILE)),
            _REVERSION_SHARE * reversion.max(initial=0.0),
        )
        return float(T * fastest)

    def choose_cap(self, options: Options, terminal: Array, gradient: Array | None, headroom: float) -> float:
        """A cap on z, because a polynomial is wild at the outermost nodes.

        The true z is no larger than the terminal value's, unless something in x or y makes it grow;
        then the cap is `headroom` times that.
        """
        problem, structure, T = self._problem, self._problem.structure, np.float64(self._problem.T)
        if not structure.nonlinear_in_z or not options.truncates:
            return NO_CAP
        x, z = self._terminal_states_and_control(gradient)
        # Until df/dz has changed by 1 / sqrt(T), it moves X by less than a standard deviation.
        harmless = Truncation(problem, problem.x0, float(np.median(terminal))).cap(T**-0.5)
        bounded = (
            self.standard.exact
            and not (structure.driver_uses_x or structure.data_jump)
            and problem.functions.driver_dy(T, x, terminal, z).max() <= 0
        )
        largest: float = max(np.abs(z).max(), harmless if harmless < NO_CAP else 0.0)
        return (_BOUNDED_HEADROOM if bounded else headroom) * largest or NO_CAP

    def _terminal_states_and_control(self, gradient: Array | None) -> tuple[Array, Array]:
        standard, T = self.standard, np.float64(self._problem.T)
        x = standard.states(T, self.correlated)
        if gradient is None:
            return x, np.zeros((self._problem.m, x.shape[1]))
        _, noise = standard.dynamics.coefficients(T, x)
        return x, self._control(standard.working_gradient(T, gradient), noise)

    def at_nodes(self, t: float, series: Array, residual: Residual | None = None) -> Array:
        """N for the `series`. The `residual` is added to y and z, but the generator does not act on it."""
        standard, nodes, problem = self.standard, self.nodes, self._problem
        y, gradient = nodes.values(series), nodes.gradient(series) if self._needs_gradient else None
        residual_values, residual_gradient = residual(t) if residual else (0.0, None)
        varies = problem.structure.driver_uses_x or not standard.exact
        x = standard.states(t, self.correlated) if varies else problem.x0
        z, linear = np.zeros(problem.m), np.zeros(len(y))
        if gradient is not None:
            drift, noise = standard.dynamics.coefficients(np.float64(t), problem.x0 if standard.exact else x)
            by_w = standard.working_gradient(t, gradient)
            if not standard.exact:
                linear += np.einsum("in,in->n", by_w, drift - standard.velocity(t, self.correlated))
                linear += standard.damping(t) * np.einsum("in,in->n", gradient, nodes.points)
                linear += self._diffusion_term(t, series, noise)
            if problem.structure.driver_uses_z:
                if residual_gradient is not None:
                    by_w = standard.working_gradient(t, gradient + residual_gradient)
                z = self._control(by_w, noise)
                linear -= standard.effective_drift @ z
        self.budget.node_updates += len(y)
        return linear + self.truncated_driver(np.float64(t), x, y + residual_values, z)

    def driver_arguments(
        self, t: float, series: Array, residual: tuple[Array, Array | None] | None = None
    ) -> tuple[Array, Array, Array]:
        """x, y and z at the nodes. The `residual`, a value and perhaps a gradient, is added to the series."""
        standard = self.standard
        x, y, gradient = (
            standard.states(t, self.correlated),
            self.nodes.values(series),
            self.nodes.gradient(series),
        )
        if residual:
            y += residual[0]
            gradient += 0.0 if residual[1] is None else residual[1]
        _, noise = standard.dynamics.coefficients(np.float64(t), self._problem.x0 if standard.exact else x)
        return x, y, self._control(standard.working_gradient(t, gradient), noise)

    def _control(self, by_w: Array, noise: Entries) -> Array:
        """z = sigma' grad_w v."""
        d, m = self._problem.d, self._problem.m
        is_dense = len(noise) > _DENSE_ENTRIES_PER_STATE * d
        if self.standard.exact and is_dense and not any(map(np.ndim, noise.values())):
            product: Array = dense(noise, (d, m)).T @ by_w
            return product
        z = np.zeros((m, by_w.shape[1]))
        for (i, j), entry in noise.items():
            z[j] += entry * by_w[i]
        return z

    def _diffusion_term(self, t: float, series: Array, noise: Entries) -> Array:
        """(A - 2 kappa I) : hess v / 2, summed over the series' pairs of variables."""
        standard, nodes = self.standard, self.nodes
        left, right = nodes.pairs.T
        overlap = nodes.directions[left] * nodes.directions[right]
        if standard.independent:
            variance = np.zeros(nodes.points.shape)
            for (i, _), entry in noise.items():
                variance[i] += entry * entry
            covariance = overlap / standard.deviation(t) ** 2 @ variance
        else:
            covariance = self._pair_covariances(t, noise)
        covariance -= 2 * standard.damping(t) * overlap.sum(axis=1)[:, None]
        # A mixed pair stands for two entries of the Hessian.
        term: Array = np.where(left == right, 0.5, 1.0) @ (covariance * nodes.second_derivatives(series))
        return term

    def _pair_covariances(self, t: float, noise: Entries) -> Array:
        """The covariance rate of each pair of variables, as (pair, node), a block of nodes at a time."""
        nodes, m, (d, count) = self.nodes, self._problem.m, self.nodes.points.shape
        left, right = nodes.pairs.T
        covariance = np.empty((len(left), count))
        size = max(_BLOCK_SIZE // (max(d, len(left)) * m), 1)
        to_variables = nodes.directions @ self.standard.standardise(t, np.eye(d))
        for start in range(0, count, size):
            block = slice(start, min(start + size, count))
            entries = {key: entry[block] if np.ndim(entry) else entry for key, entry in noise.items()}
            rows = np.tensordot(to_variables, dense(entries, (d, m), (block.stop - start,)), 1)
            covariance[:, block] = np.einsum("pjn,pjn->pn", rows[left], rows[right])
        return covariance

    def truncated_driver(self, t: np.float64, x: Array, y: Array, z: Array) -> Array:
        problem = self._problem
        within_cap = self.cap == NO_CAP or max(z.max(), -z.min()) <= self.cap
        clipped = z if within_cap else np.clip(z, -self.cap, self.cap)
        f: Array = problem.functions.driver.entries(t, x, y, clipped).get((), 0.0)
        if not within_cap:
            for (j,), by_z in problem.functions.driver_dz.entries(t, x, y, clipped).items():
                f = f + by_z * (z[j] - clipped[j])
        return f
