"""u on the region at all times: the kept slices, extrapolated as Y0 was."""

from typing import NamedTuple

from symbsde.finite_differences.coordinate_map import CoordinateMap
from symbsde.finite_differences.level.slices import Slices
from symbsde.interface.functions import Array
from symbsde.solve.values import Values


class GridInterpolant(NamedTuple):
    map: CoordinateMap
    region: Array
    last: Slices
    previous: Slices | None
    weight: float

    def at(self, t: Array, x: Array, order: int) -> Values:
        s = self.map.locate(t, x)
        by_s = self.last.at(t, s, order)
        if self.previous:
            by_s += self.weight * (by_s - self.previous.at(t, s, order))
        return self.map.declared(s, x, by_s)
