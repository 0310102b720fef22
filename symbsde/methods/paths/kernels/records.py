"""What the kernels are passed.

A *variable* is an atom, a rank (the largest of some atoms, the second largest, ...) or a ridge (a weighted
sum of atoms and ranks). They are numbered in that order.
"""

from symbsde.interface.paths import Block
from symbsde.jit.records import Floats, Ints, Pointer, Record

# The quantities that a walk notes at each time, in this order.
VALUE, LINEARISED_AT, RATE, SOURCE, MARTINGALE, OBSTACLE, UPPER_OBSTACLE, NOTED = range(8)


class Sparse(Record):
    """A matrix, by compressed rows."""

    rows: int
    starts: Ints
    columns: Ints
    entries: Floats


class Equation(Record):
    """sigma is cut into pieces: the entries of one row that have the same factor."""

    d: int
    m: int
    values: int  # the addresses of PathCode's kernels
    driver: int
    tilts: int  # whether the driver has z
    first_atom_row: int
    drift: Sparse  # [state, factor]
    pieces: Sparse  # [piece, noise]
    pieces_transposed: Sparse
    piece_state: Ints
    piece_factor: Ints
    piece_square: Floats  # the sum of its constants' squares
    atoms: int
    atom_state: Ints
    rankable: int
    rankable_atom: Ints
    rank_sign: float  # -1 to rank the least first


class Spline(Record):
    """A cubic Hermite spline in one variable, times another unless that is -1. Two terms to a knot."""

    variable: int
    times: int
    knots: int
    first_knot: int
    first_term: int


class BasisTerms(Record):
    """The basis: 1, then single variables, then products of two, then splines."""

    ranks: int
    ridges: int
    singles: int
    single: Ints
    products: int
    left: Ints
    right: Ints
    splines: int
    spline: Pointer[Spline]
    loaded: int  # the variables whose covariances are needed
    loaded_variable: Ints


class Slice(Record):
    """The fit at one time."""

    weights: Floats  # [ridge, atom or rank]
    centres: Floats  # by variable, to be taken from it
    knots: Floats
    coefficients: Floats  # by term
    # The driver is linearised at a y between these, and at a z shrunk by `damping` and then to this length.
    least_y: float
    most_y: float
    damping: float
    longest_z: float


class Room(Record):
    """One thread's rows. Over a step, a variable g changes by about `shift` = grad(g) sigma dW."""

    block: Block
    w: Floats
    dw: Floats  # the Brownian increments
    values: Floats
    controls: Floats
    driver: Floats
    # By state
    noise: Floats  # sigma dW
    drift: Floats
    last_drift: Floats
    gradient: Floats
    by_piece: Floats
    # By variable
    level: Floats
    slope: Floats  # of an atom, by its state
    shift: Floats
    variance: Floats  # of the shift, over the step's length h
    square: Floats  # (shift^2 - h variance) / 2
    change: Floats  # the shift, and the term of second order less its mean
    adjoint: Floats  # the derivative by it of whatever is being differentiated
    loading: Floats  # [variable, noise]: grad(g) sigma
    chosen: Ints  # [rank]: its atom
    # One row each
    cross: Floats
    fitted: Floats
    martingale: Floats


class Walk(Record):
    """Paths over one partition. An array by path is [..., path]; one by block is [block, ..., lane]."""

    paths: int
    first: int  # this call walks those from first up to, but without, last
    last: int
    steps: int
    times: Floats
    slices: Pointer[Slice]  # by time
    rate: Floats  # by state: lambda, the part of the drift that is stepped exactly
    decay: Floats  # [step, state]: exp(lambda h),
    first_weight: Floats  # phi_1(lambda h),
    second_weight: Floats  # and phi_2(lambda h)
    start: Floats  # by path: [state]
    normals: Floats  # by block: [finest step, noise]
    stride: int  # finest steps to one of these
    roots: Floats  # of the finest steps' lengths
    on_obstacles: Floats  # by time: 1 if Y must lie within the obstacles then
    noted: Floats  # by path: [quantity, time]
    end: Floats  # by path: [state]
    keeps: int  # whether to fill the following, by path
    w: Floats  # [time, state]
    dw: Floats  # [time, noise]
    z: Floats  # [time, noise]


class Sample(Record):
    """The paths at one time. Arrays are [..., path]; those that a kernel does not fill may be missing."""

    paths: int
    step: float  # its length
    w: Floats
    dw: Floats
    level: Floats  # [variable]
    variance: Floats  # [ridge]
    terms: Floats
    expansions: Floats  # [term]: with its martingale over the step
    gradient: Floats
    z: Floats
