"""Parameters that are the horizon or a start under another guise, and so must move with it."""

import dataclasses
import warnings
from collections.abc import Iterator

import sympy as sp

from symbsde.model.spec import Spec


def _namesakes(spec: Spec) -> Iterator[tuple[str | int, sp.Symbol, sp.Expr]]:
    """Each parameter called T, x0 or x0.STATE: "T" or the axis, itself, and what is declared there."""
    places: dict[str, str | int] = {f"x0.{spec.labels[state]}": i for i, state in enumerate(spec.x)}
    places |= {"T": "T", "x0": 0} if spec.d == 1 else {"T": "T"}
    for parameter in spec.parameters:
        if (place := places.get(spec.labels.get(parameter, ""))) is not None and parameter not in spec.tables:
            yield place, parameter, spec.x0[place] if isinstance(place, int) else spec.T


def _is_the_same(spec: Spec, parameter: sp.Symbol, declared: sp.Expr) -> bool:
    return declared == parameter or (
        declared.is_number
        and not (spec.stationary and declared is spec.T)
        and float(declared) == spec.parameters[parameter]
    )


def aliases(spec: Spec) -> dict[str | int, sp.Symbol]:
    """By "T" or the axis. A start under another name is left out: a strike may be set from it, and stay."""
    found: dict[str | int, sp.Symbol] = {"T": spec.T} if spec.T in spec.parameters else {}
    return found | {place: p for place, p, declared in _namesakes(spec) if _is_the_same(spec, p, declared)}


def with_aliases(spec: Spec) -> Spec:
    found = aliases(spec)
    x0 = tuple(found.get(i, start) for i, start in enumerate(spec.x0))
    return dataclasses.replace(spec, T=found.get("T", spec.T), x0=x0)


def warn_of_namesakes(spec: Spec) -> None:
    """Unless the declaration itself says that they are the same."""
    for place, parameter, declared in _namesakes(spec):
        name, what = spec.labels[parameter], "horizon" if place == "T" else "start"
        if _is_the_same(spec, parameter, declared):
            meaning = f"is taken to be the {what}, which it equals, and each moves the other"
        else:
            meaning = f"is not the {what} ({declared}): solve's option moves that, but a sweep or --set this"
        if declared != parameter:
            warnings.warn(
                f"the parameter {name!r} ({spec.parameters[parameter]:g}) {meaning}. "
                f"Rename it, or declare it as the {what}",
                stacklevel=6,
            )
