"""The list of steppers. Each has a file of its own, with its formula, its kernel and its class."""

from symbsde.grid.assembled.plan.plan import AssembledPlan
from symbsde.grid.assembled.plan.times import Timing
from symbsde.grid.assembled.time.bdf2 import BDF2
from symbsde.grid.assembled.time.bdf4 import BDF4
from symbsde.grid.assembled.time.explicit import Explicit
from symbsde.grid.assembled.time.pseudo_time import PseudoTime
from symbsde.grid.assembled.time.stepper import Stepper

STEPPERS: list[type[Stepper]] = [PseudoTime, Explicit, BDF4, BDF2]


def stepper_of(plan: AssembledPlan, timing: Timing) -> type[Stepper]:
    """Return the first that suits."""
    return next(stepper for stepper in STEPPERS if stepper.suits(plan, timing))
