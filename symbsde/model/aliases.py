"""Parameters that the declaration makes the horizon or a start, and that so move with it."""

import sympy as sp

from symbsde.model.spec import Spec


def aliases(spec: Spec) -> dict[str | int, sp.Symbol]:
    """By "T" or the axis. A start under another name is left out: a strike may be set from it, and stay.

    A parameter that only has such a name is not among them: see solve/namesakes.py.
    """
    found: dict[str | int, sp.Symbol] = {"T": spec.T} if spec.T in spec.parameters else {}
    for axis, (state, start) in enumerate(zip(spec.x, spec.x0, strict=True)):
        name = spec.labels.get(start)
        if name == f"x0.{spec.labels[state]}" or (name == "x0" and spec.d == 1):
            found[axis] = start
    return found
