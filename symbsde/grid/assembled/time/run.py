"""The record by which Python drives a compiled stepper, and the ways in which a call of one can end."""

from symbsde.grid.assembled.records import Equations
from symbsde.jit.intrinsics import call
from symbsde.jit.records import Floats, Record
from symbsde.jit.source import helper

# A coefficient may jump at the end of a step. It is read this share of the step inside, on its own side.
INSIDE = 1e-7

DONE = 0  # the steps up to `last` have been taken
PAUSED = 1  # the `allowance` is spent; the next call goes on
NEEDS_SOLVE = 2  # the caller must solve the linear system in place, and call again
UNDEFINED = 3  # F is not a finite number
UNSETTLED = 4  # Newton's method does not converge
TOO_LONG = 5  # the step is too long to be monotone
CONTRADICTION = 6  # no value meets the obstacles

BEGIN, LINEARISE, CORRECT, FINISH = range(4)  # the phases of an implicit step


class Run(Record):
    """A stepper's kernel is advance(equations, run). It takes the steps from `step` up to `last`."""

    ends: Floats  # by step: the time that it goes back to
    lengths: Floats  # by step
    ratios: Floats  # by step: its length over that of the step before; or 0, for Euler's step
    step: int
    last: int
    allowance: int  # how many more linearisations it may make before it pauses
    linearisations: int  # how many it has made
    outcome: int
    failed_at: int  # the node
    stiffest: float  # if an explicit step was too long: the greatest rate at which a node decays

    constraints: int  # the address of contract/constraints.py's kernel; or 0, if the model has none
    # The choices of an implicit stepper.
    begin: int  # the address of its kernel that sets `own`, `by_older`, `last`, `older` and the first guess
    choose_active_set: int  # the address of obstacles.py's kernel, if the step has an active set
    solve_factored: int  # the address of factored.py's kernel, if the step is factored
    solver: int  # the address of solve(equations, axis, own); or 0, if the caller solves the whole system
    is_factored: int  # whether the matrix is replaced by a product with one factor for each axis
    is_monotone: int
    checks_growth: int  # whether a step fails if it is longer than the time in which u grows by a factor of e
    iterates: int  # whether Newton's method is repeated until it converges
    predicts: int  # whether it starts from u extrapolated from the last two steps
    tolerance: float  # of its relative corrections
    unsettled: float  # the sum, over the steps, of what it has left
    ahead: Floats  # by (step, earlier u): its weight in an extrapolation to the step's end

    # For BDF4: see bdf4.py.
    behind: Floats  # by (step, earlier u): its weight in the formula
    owns: Floats  # by step
    past: Floats  # the two values of u before `last`

    # The state of the step in hand, so that it can go on after a pause.
    phase: int
    own: float  # the step solves own (u - last) - by_older (older - last) = rate(u)
    by_older: float
    iteration: int
    moved: int  # how many nodes came to rest on an obstacle, or left one, in this iteration
    lag: float  # how far, relatively, the last correction has moved the fixed nodes: see constraints.follow
    still: int  # iterations since any did
    halvings: int
    previous: float  # the size of the last correction


@helper
def constrain(equations: Equations, run: Run, task: int, number: float, flag: int) -> float:
    """Have contract/constraints.py do one of its tasks, and return any result of that."""
    if not run.constraints:
        return 0.0
    call(run.constraints, (equations, task, number, flag))
    return equations.constraints.result
