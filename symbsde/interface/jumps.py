"""What a generated module says of each kind of jump."""

from typing import NamedTuple

from symbsde.interface.functions import Function, Parameters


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
