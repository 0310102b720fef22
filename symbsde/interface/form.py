"""The whole equation of a model, as a generated module hands it to the grid. This is the *form*:

    -du_k/dt = F_k(t, x, every u_j and Du_j, D^2 u_k, the jumps' means),    k = 1, ..., n.

If T is infinite, the left side is 0. A single Y is a system with one component.

A component's *jet* is its value, its gradient, its second derivatives along each axis, and then its mixed
second derivatives (01, 02, 12). The kernels take points in blocks, as those of paths.py do.
"""

from typing import NamedTuple

from symbsde.interface.functions import Function
from symbsde.interface.structure import Shape, Source
from symbsde.jit.kernel import Kernel
from symbsde.jit.source import helper

MOST_STATES = 3  # for which the form is generated

# The first entries of a jet.
VALUE, GRADIENT = range(2)
# The first rows of a component's terms. F is followed by its derivative by each entry of the jet.
RATE, BY_VALUE, BY_GRADIENT = range(3)
# The groups of rows of `contract`, in units of n rows. Each of the last two has d of those units.
LOWER_OBSTACLE, UPPER_OBSTACLE, REBATE, FLUX = range(4)


@helper
def jet_size(d: int) -> int:
    return 1 + d + ((d * (d + 1)) >> 1)


class Switch(NamedTuple):
    """A function whose zeros are a kink or a jump of the model."""

    shape: Shape
    source: Source
    axis: int  # the state at fixed values of which the zeros lie; or -1, if they move or lie obliquely


class TangentCode(NamedTuple):
    """The form, linearised for the *tangent* v, which is u's derivative by one parameter.

    That parameter is given by its *position*. A component's *side* is 1 where u rests on its lower obstacle,
    -1 on its upper one, and else 0. A *change* is a total derivative by the parameter.

    `terms` takes v's jets, the position, u's jets and means, and then v's means. It returns the rows of
    FormCode.terms, with the change of each F in that F's place.

    `contract` takes v, the sides, the position, and then u. In the rebates' rows it returns the change of the
    obstacle on that side, or else of the rebate. Where u rests, both obstacles' rows have that too, and
    elsewhere they never bind. It returns the changes of the fluxes in their rows.

    The functions take u as y, and v, the sides and the position in place of z.
    """

    terms: Kernel
    terminal: Function  # [k]
    contract: Kernel | None = None
    prescribed: Function | None = None  # [k]: as the rebates' rows of `contract`, with any dated obstacles
    states_after: Function | None = None  # [i]: the change of its namesake in ModelFunctions
    value_before: Function | None = None  # [k]: likewise

    # The positions of the parameters that
    moving_anchors: tuple[int, ...] = ()  # move the start, a barrier, a wall or an edge
    moving_steps: tuple[int, ...] = ()  # move a discontinuity of a formula, or the argument of a table
    passing_steps: tuple[int, ...] = ()  # move a jump of the data past the nodes, which cannot follow it
    passing_knots: tuple[tuple[int, int], ...] = ()  # likewise the knots of a table, each with that table
    moving_kinks: tuple[int, ...] = ()  # move a kink in x of F, a rebate or a flux, or of data without noise
    in_terminal: tuple[int, ...] = ()  # are in the terminal value or an obstacle
    in_means: tuple[int, ...] = ()  # are in a jump's map, density or integrands
    may_be_kinked: tuple[int, ...] = ()  # Y0 need not be smooth in, or that may be at the end of their range


class FormCode(NamedTuple):
    """The kernels have the signature (out: Floats, states: Floats, controls: Floats, block: Block).

    `terms` takes each component's jet in `controls`. After those it takes, for each kind of jump, the mean
    change of each component and then the mean of each integrand. It returns each component's F with its
    derivatives by that component's own jet; then a row for each of `couplings`, and for each of `by_means`.

    `contract` takes each component's value. It returns the obstacles that hold at all times, the rebates,
    the flux through a wall on each axis, and the derivative of each flux by its own component. A row that
    the model lacks is not written.

    `exercise` takes the same. For each of Model.exercise_rules it returns the value that is set, and then 1
    if resting on the obstacle is exercise there, or 0 if it only shows that an option is worthless.
    """

    terms: Kernel
    switch_values: Function  # [k]: those switches that are free of the solution
    contract: Kernel | None = None
    exercise: Kernel | None = None  # if the obstacles hold at all times
    tangent: TangentCode | None = None  # if the model has parameters, and no `on_exercise`
    switches: tuple[Switch, ...] = ()
    couplings: tuple[tuple[int, int, int], ...] = ()  # (k, j, entry): dF_k by that entry of the jet of u_j
    by_means: tuple[tuple[int, int], ...] = ()  # (k, row): dF_k by that row of the means
    follows: tuple[tuple[int, int], ...] = ()  # (k, j): the rebate of u_k uses u_j, which goes on
    noisy: tuple[int, ...] = ()  # the axes along which some F has a second derivative
    steered: tuple[int, ...] = ()  # the axes along which some drift, dF/dDu, depends on the solution
    linear: bool = False  # whether all derivatives of F are free of the solution
    makes_fronts: bool = False  # whether a drift or a diffusion depends on the value of u
    chained: bool = False  # whether an obstacle depends on the solution
    uses_other_hessians: bool = False  # whether some F_k depends on the Hessian of another component
