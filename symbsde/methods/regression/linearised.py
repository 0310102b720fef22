"""The drivers on some paths, linearised at a fit's values there."""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.solve.problem import Problem


class Linearised:
    """y is (component, path), and z (component, noise, path)."""

    def __init__(self, problem: Problem, t: float, x: Array, y: Array, z: Array) -> None:
        self._functions, self._at, self.y, self.z = problem.functions, (np.float64(t), x), y, z
        arguments = (*self._at, y, z.reshape(-1, z.shape[-1]))
        self.value = self._functions.driver(*arguments)
        self._by_y, self._by_z = (
            part.entries(*arguments) for part in (self._functions.driver_dy, self._functions.driver_dz)
        )

    def by_y(self, change: Array, absolute: bool = False) -> Array:
        """With `absolute`, it bounds how a change of that size is passed on."""
        found = np.zeros(self.y.shape)
        for (k, other), slope in self._by_y.items():
            found[k] += (np.abs(slope) if absolute and k != other else slope) * change[other]
        return found

    def by_z(self, change: Array) -> Array:
        found, flat = np.zeros(self.y.shape), change.reshape(-1, change.shape[-1])
        for (k, entry), slope in self._by_z.items():
            found[k] += slope * flat[entry]
        return found

    def rates(self) -> tuple[float, float]:
        """How fast y moves the drivers, and the square of how z does; on all but a hundredth of the paths."""
        by_y, by_z = np.zeros((2, *self.y.shape))
        for (k, _), slope in self._by_y.items():
            by_y[k] += np.abs(slope)
        for (k, _), slope in self._by_z.items():
            by_z[k] += slope**2
        return float(np.quantile(by_y.max(axis=0), 0.99)), float(np.quantile(by_z.max(axis=0), 0.99))

    def remainder(self, dy: Array, dz: Array | float = 0.0) -> Array:
        """What the linearisation misses at such a change, or at its opposite."""
        linear = self.by_y(dy) + (self.by_z(dz) if isinstance(dz, np.ndarray) else 0.0)
        sides = [
            self._functions.driver(*self._at, self.y + k * dy, (self.z + k * dz).reshape(-1, dy.shape[-1]))
            - self.value
            - k * linear
            for k in (-1, 1)
        ]
        return np.asarray(np.nan_to_num(np.fmax(*np.abs(sides))))

    def steepest(self, dz: Array) -> Array:
        """A step of the power method, towards the direction of z in which the drivers bend most."""
        found, shape = np.zeros((self.z.size // self.z.shape[-1], self.z.shape[-1])), (-1, self.z.shape[-1])
        above, below = (
            self._functions.driver_dz.entries(*self._at, self.y, (self.z + k * dz).reshape(shape))
            for k in (1, -1)
        )
        for (k, entry), slope in above.items():
            found[entry] += np.nan_to_num(slope - below[k, entry])
        found = found.reshape(self.z.shape) + 1e-100 * dz
        return np.asarray(found / (np.linalg.norm(found, axis=1, keepdims=True) + 1e-300))
