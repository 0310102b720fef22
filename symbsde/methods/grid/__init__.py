"""The grid method: the expansion carried to second order in time, on fourth-order differences.

u(t - h) = u + h w1 + h^2 w2 / 2 + O(h^3), where w1 = L u + f. A generated sweep evaluates w1; the steppers
compose such sweeps into a step that has w2 right without differentiating across a kink of the driver.
"""

from symbsde.interface.structure import MAX_GRID_DIMENSION
from symbsde.methods.grid.race import estimates
from symbsde.methods.grid.scheme import GridScheme
from symbsde.solve.method import Method
from symbsde.solve.needs import Need

GRID = Method(
    GridScheme.name,
    MAX_GRID_DIMENSION,
    takes=frozenset(Need) - {Need.DECLARED_COORDINATES},
    estimates=estimates,
)
