"""What a generated module gives the method of lines: -du_k/dt = F_k, for a system or a model with jumps.

Points go in blocks, as in paths.py.
"""

from typing import NamedTuple

from symbsde.interface.functions import Function, Parameters
from symbsde.interface.structure import Shape, Source
from symbsde.jit.kernel import Kernel

RATE, BY_VALUE, BY_GRADIENT = range(3)  # a component's rows of terms; those by each u_ii follow


class Switch(NamedTuple):
    """A function whose zeros are a kink or a jump."""

    shape: Shape
    source: Source
    axis: int  # the state at fixed values of which they lie; or -1


class JumpCode(NamedTuple):
    """In place of z, the functions take the mark; and the integrands, after it, each component's change."""

    rate: Function
    states: Function  # [i]: where X lands
    density: Function
    integrands: Function  # [integral]
    switches: Function  # [k]: of the mark alone. Their zeros are kinks or jumps of any of those
    has_mark: bool
    moved: tuple[int, ...]  # the states that it changes,
    read: tuple[int, ...]  # and those together with all that their new values depend on
    is_shift: bool  # whether it adds to one working coordinate an amount that is free of t and x
    changes: int  # how many the integrands take: one for each component, or none
    map_uses_time: bool
    breaks: bool  # whether it or an integrand is discontinuous at a mark that varies with t, x or u
    bends: bool = False  # whether either has a kink at such a mark

    def bound(self, parameters: Parameters) -> "JumpCode":
        return JumpCode._make(
            [part.bound(parameters) if isinstance(part, Function) else part for part in self]
        )


class LinesCode(NamedTuple):
    """terms(out: Floats, states: Floats, controls: Floats, block: Block).

    `controls` has each component's jet (see equation.py). Then for each jump it has the mean of each
    component's change, and of each integrand. `out` has for each component F and its derivatives by its own
    value, gradient and diagonal second derivatives; and then a row for each coupling.
    """

    terms: Kernel
    switch_values: Function  # [k], of those that are free of the solution
    switches: tuple[Switch, ...] = ()
    couplings: tuple[
        tuple[int, int, int], ...
    ] = ()  # F_k by an entry of another's jet: (k, the other, entry)
    noisy: tuple[int, ...] = ()  # the axes along which some F has a second derivative
    chained: bool = False  # whether an obstacle uses another component
    linear: bool = False  # whether the derivatives are free of the solution
    steers: bool = False  # whether those by the gradients, which are the drifts, are not
