"""What a call may ask of a method beyond a plain BSDE."""

import enum


class Need(enum.Enum):
    """Each value completes 'the method cannot take ...'."""

    OBSTACLE = "an obstacle"
    BARRIERS = "barriers"
    MOVING_BARRIERS = "barriers that move"
    WALLS = "reflecting walls"
    EVENTS = "events"
    NONLINEAR = "a gradient, a Hessian or coupling"
    STATIONARY = "an infinite T"
    SENSITIVITIES = "sensitivities"
    REGION = "a region"
    ZETA = "zeta"
    DECLARED_COORDINATES = "coordinates='declared'"
    TRUNCATION_RULE = "truncation=(c, alpha)"
