"""The driver's means by sampling, since a bump or a kink in x may hide between a sparse grid's nodes.

The nodes are nested, so several degrees in a row may all miss it and agree. With y and z held at their values
at the start, what the driver pays at the time t adds its mean under the Ornstein-Uhlenbeck law to Y0. That
mean is taken both from the nodes' series and from Sobol points.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.methods.spectral.remainder import Remainder
from symbsde.methods.spectral.smolyak import SmolyakNodes
from symbsde.methods.spectral.sobol import sobol_normals
from symbsde.methods.spectral.standard_coordinates import StandardCoordinates

# These are empirical.
_TIMES, _SCRAMBLES, _POINTS = 8, 4, 2048
_DEVIATIONS = 3  # of a single scramble's mean: less than this is sampling noise
_SAFETY_FACTOR = 2  # the times are few, and the driver may enlarge an error through y


class DriverMeans:
    def __init__(self, standard: StandardCoordinates, y: float, z: Array) -> None:
        self._standard, self._y, self._z = standard, np.float64(y), z
        self._times = (np.arange(_TIMES) + 0.5) / _TIMES * standard.problem.T
        self._by_node_count: dict[int, Array] = {}
        self._decays = np.array([standard.decay(t, 0.0) for t in self._times])
        spreads = np.sqrt(np.maximum(1 - self._decays**2, 0.0))  # of s, from the centre
        scrambles = [sobol_normals(standard.problem.d, _POINTS, seed) for seed in range(_SCRAMBLES)]
        correlated = standard.correlate(np.hstack(scrambles))
        values = [
            self._driver(t, spread * correlated) for t, spread in zip(self._times, spreads, strict=True)
        ]
        means = np.reshape(values, (_TIMES, _SCRAMBLES, _POINTS)).mean(axis=2).T
        self._means, self._noise = means.mean(axis=0), _DEVIATIONS * means.std(axis=0, ddof=1)

    def _driver(self, t: np.float64, correlated: Array) -> Array:
        """It is 0 where the held y and z leave its domain."""
        x = self._standard.states(t, correlated)
        values = self._standard.problem.functions.driver(t, x, self._y, self._z)
        return np.where(np.isfinite(values), values, 0.0)

    def _on_nodes(self, remainder: Remainder) -> Array:
        """The means by time, from the series on the `remainder`'s nodes."""
        nodes = remainder.nodes
        assert isinstance(nodes, SmolyakNodes)
        if (key := len(nodes.degrees)) not in self._by_node_count:
            series = nodes.fit(np.column_stack([self._driver(t, remainder.correlated) for t in self._times]))
            factors = self._decays ** np.arange(nodes.degrees.max() + 1)[:, None]  # (degree, time)
            self._by_node_count[key] = nodes.terms_at_centre @ (series * factors[nodes.degrees])
        return self._by_node_count[key]

    def paid(self, remainder: Remainder) -> float:
        """What the driver adds to Y0, according to the `remainder`'s nodes."""
        return float(self._standard.problem.T * self._on_nodes(remainder).mean())

    def mismatch(self, remainder: Remainder) -> float:
        """The error of Y0 that wrong means on the `remainder`'s nodes imply."""
        gaps = np.abs(self._on_nodes(remainder) - self._means)
        return float(_SAFETY_FACTOR * self._standard.problem.T * np.mean(gaps * (gaps > self._noise)))
