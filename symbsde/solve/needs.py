"""What a call may ask of a method beyond a plain BSDE."""

import enum


class Need(enum.Enum):
    """Each value completes 'the method cannot take ...'."""

    OBSTACLE = "an obstacle"
    BARRIERS = "barriers"
    MOVING_BARRIERS = "barriers that move"
    WALLS = "reflecting walls"
    PERIODIC = "a periodic state"
    EVENTS = "events"
    SYSTEM = "a system"
    JUMPS = "jumps"
    DERIVATIVES = "a gradient or a Hessian"
    NONLINEAR = "coupling of X to Y, or a driver that is not linear in its Hessian"
    STATIONARY = "an infinite T"
    SENSITIVITIES = "sensitivities"
    REGION = "a region"
    STEPS = "steps"
    ZETA = "zeta"
    DECLARED_COORDINATES = "coordinates='declared'"
    TRUNCATION_RULE = "truncation=(c, alpha)"
