"""What a generated module gives the method of paths.

Paths go in blocks of LANES. A *row* holds one quantity for each path of a block, and rows lie end to end.
"""

from typing import NamedTuple

from symbsde.interface.functions import Function
from symbsde.jit.kernel import Kernel
from symbsde.jit.records import Floats, Record

LANES = 64  # long enough to repay a vector loop, and short enough for a hundred states to stay in the cache
# The rows of `values`. After the factors come three for each atom: its value, and two derivatives by its w.
OBSTACLE_ROW, UPPER_OBSTACLE_ROW, FIRST_FACTOR_ROW = range(3)
# The rows of `driver`: f, df/dy, and then df/dz.
DRIVER_ROW, RATE_ROW, FIRST_TILT_ROW = range(3)


class Block(Record):
    """What the paths of a block have in common."""

    time: float
    parameters: Floats


class PathCode(NamedTuple):
    """kernel(out: Floats, states: Floats, controls: Floats, block: Block), on rows of w, and of y and z.

    Each coefficient of w is a sum of *factors*, which vary with t and x, times constants. Factor 0 is 1.
    An *atom* is a function of one state. The first d are the working coordinates, and have no rows.
    """

    values: Kernel
    driver: Kernel
    factors: int
    drift: Function  # [i, factor]
    diffusion: Function  # [i, j, factor], with one factor to an entry
    sums: Function  # [number, atom]: the sums of atoms through which the data depend on x, main ones first
    state_factors: dict[int, int] = {}  # by factor: the working coordinate that it is
    atom_states: tuple[int, ...] = ()
    ranked: tuple[int, ...] = ()  # the atoms of which the data take the largest or the least
    takes_least: bool = False
