"""Parameters that are called T, x0 or x0.STATE, but are not declared to be the horizon or that start.

Such a parameter never moves with its namesake. A call that could mean either of the two is refused:

- `solve` has a keyword for each, so it is in doubt only if the two have the same default. The model may then
  use the parameter for the horizon or the start, or the two may be equal by chance.
- A sweep and the command line have one name for both, so they are in doubt whatever the defaults are.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

from symbsde.errors import OptionError
from symbsde.interface.model import Model
from symbsde.solve.arguments import given_parameters
from symbsde.solve.parameters import for_code
from symbsde.solve.problem import given_start

Place = str | int  # "T" for the horizon, or the axis of a start


def namesakes(model: Model) -> dict[str, Place]:
    """Return the name of each such parameter, with the horizon or the start that it could be taken for."""
    found: dict[str, Place] = {}
    for name, position in model.positions.items():
        if name == "T":
            place: Place = "T"
        elif name == "x0" and model.d == 1:
            place = 0
        elif name.startswith("x0.") and name.removeprefix("x0.") in model.states:
            place = model.states.index(name.removeprefix("x0."))
        else:
            continue
        if model.code.structure.aliases.get(place) != position:
            found[name] = place
    return found


def refuse_shared_names(model: Model, names: Collection[str]) -> None:
    """Refuse a namesake among `names`, which are those that a sweep varies or the command line sets."""
    for name, place in namesakes(model).items():
        if name in names:
            raise OptionError(
                f"{name!r} could mean the parameter or the {_noun(place)}, which the model keeps apart. "
                f"{_lasting_fix(model, name, place)}"
            )


def refuse_moving_one_of_two(
    model: Model, params: Mapping[Any, Any] | None, x0: Any, T: float | None, differentiated: Collection[str]
) -> None:
    """Refuse a solve that changes, or differentiates by, just one of two namesakes that have equal defaults.

    The arguments are the solve's, already checked. `differentiated` names its sensitivities.
    """
    for name, place in namesakes(model).items():
        default = model.defaults[name]
        if name in model.tables or not math.isclose(default, _declared_value(model, place)):
            continue
        parameter = given_parameters(model, params).get(name)
        if isinstance(place, int):
            option = None if x0 is None else given_start(model, x0).get(place)
        else:
            option = None if T is None else float(T)
        given = [value for value in (parameter, option) if value is not None]
        # No parameter is infinite, so an infinite value can only mean the horizon.
        moves = any(value not in (default, math.inf) for value in given)
        if len(given) < 2 and (moves or name in differentiated):
            raise OptionError(
                f"the parameter {name!r} equals the {_noun(place)} ({default:g}) but is not declared to be "
                f"it, so this call could mean either, or both. {_lasting_fix(model, name, place)}; or give "
                f"solve both values, as params={{{name!r}: ...}} and {'T' if place == 'T' else 'x0'}=..."
            )


def _declared_value(model: Model, place: Place) -> float:
    """Return the horizon or the start at the default parameters."""
    setup = model.code.setup(for_code(model, model.defaults))
    if isinstance(place, int):
        return float(setup.x0[place])
    return math.inf if model.declaration.get("stationary") else float(setup.T)


def _noun(place: Place) -> str:
    return "horizon" if place == "T" else "start"


def _lasting_fix(model: Model, name: str, place: Place) -> str:
    """Say how to change the model so that no call is in doubt."""
    start = "x0" if model.d == 1 else "that entry of x0"
    keyword = "T" if place == "T" else start
    return (
        f"If they are one thing, give the symbol {name} as {keyword} in the BSDE; "
        "if not, rename the parameter"
    )
