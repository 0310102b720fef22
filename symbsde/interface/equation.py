"""What a generated module gives the monotone method: the whole equation, -du/dt = F(t, x, u, Du, D^2 u).

A *jet* is u, its gradient, and its Hessian's upper triangle by rows. Points go in blocks, as in paths.py.
"""

from typing import NamedTuple

from symbsde.interface.functions import Function
from symbsde.jit.kernel import Kernel

MOST_STATES, MOST_STATIONARY_STATES = 3, 2


class EquationCode(NamedTuple):
    """terms(out: Floats, states: Floats, controls: Floats, block: Block), on rows of x and of the jet.

    The rows of `out` are F, and then its derivative by each entry of the jet.
    """

    terms: Kernel
    switches: Function  # [k]: functions of x, whose zeros at T are the model's kinks and jumps
    switch_axes: tuple[int, ...] = ()  # the state of each; or -1, if nodes cannot follow it
    terminal_switches: int = 0  # so many of them come first
    makes_fronts: bool = False  # whether the drift, dF/dDu, depends on u
