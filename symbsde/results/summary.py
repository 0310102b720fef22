"""A solution as text, with no more digits than its errors support."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from symbsde.interface.model import Model

_SHOWN, _COMPONENTS_SHOWN = 6, 24  # entries of a vector, and of a system
_LEAST_SHARE = 0.05  # of the error: a smaller part is not shown


def _own(value: Any, k: int | None) -> Any:
    return value if k is None or value is None else value[k]


def headline(solution: Any, model: Model) -> str:
    if not model.components:
        return _with_error(solution.y0, solution.error)
    return _listed(
        [
            f"{name}: {_with_error(*pair)}"
            for name, *pair in zip(model.components, solution.y0, solution.error, strict=True)
        ]
    )


def table(solution: Any, model: Model) -> str:
    rows = [
        (f"{label}.{name}", text)
        for k, name in enumerate(model.components[:_COMPONENTS_SHOWN])
        for label, text in _rows(solution, model, k)
    ] or list(_rows(solution, model, None))
    rows += [("...", "")] * (len(model.components) > _COMPONENTS_SHOWN)
    steps = f"{solution.steps:,} step{'s' * (solution.steps != 1)}"
    rows.append(("method", f"{solution.method}, {steps}, {solution.seconds:.2g} s"))
    width = max(len(label) for label, _ in rows)
    return "\n".join([f"Solution of {model.name}", *(f"  {k:<{width}}  {v}" for k, v in rows)])


def _listed(entries: list[str]) -> str:
    return ", ".join(entries[:_SHOWN] + ["..."] * (len(entries) > _SHOWN))


def _rows(solution: Any, model: Model, k: int | None) -> Iterator[tuple[str, str]]:
    """Of one component."""
    yield "y0", _with_error(_own(solution.y0, k), _own(solution.error, k))
    if causes := _causes(solution, k):
        yield "error", causes
    z0, z_error = _own(solution.z0, k), _own(solution.z0_error, k)
    errors = [None] * len(z0) if z_error is None else z_error.tolist()
    z = [
        supported_digits(value, error if math.isfinite(error or 0) else None)
        for value, error in zip(z0.tolist(), errors, strict=True)
    ]
    yield "z0", f"[{_listed(z)}]" + ("" if z_error is None else f" +/- {z_error.max():.1e}")
    states = list(enumerate(model.states))
    pairs = itertools.islice(itertools.combinations_with_replacement(states, 2), _SHOWN + 1)
    for name, entries in (
        ("gradient0", {(i,): f"{state}: " for i, state in states}),
        ("hessian0", {(i, j): f"{first} {second}: " for (i, first), (j, second) in pairs}),
        ("theta0", {(): ""}),
    ):
        values, errors = (_own(getattr(solution, field), k) for field in (name, f"{name}_error"))
        if not np.isnan(values).all():  # or else the method cannot give it
            yield name, _listed([label + _entry(values, errors, index) for index, label in entries.items()])
    for name, value in solution.sensitivities.items():
        yield f"dy0/d{name}", _sensitivity(_own(value, k), _own(solution.sensitivity_errors.get(name), k))


def _causes(solution: Any, k: int | None) -> str:
    """List the main parts of the error, unless nearly all of it is the first, which is the usual cause."""
    error, parts = _own(solution.error, k), solution.error_parts or {}
    if not parts or not 0 < error < math.inf:
        return ""
    shares = [(_own(part, k) / error, name) for name, part in parts.items()]
    if all(share < _LEAST_SHARE for share, _ in shares[1:]):
        return ""
    return ", ".join(f"{s:.0%} {name}" for s, name in sorted(shares, reverse=True) if s >= _LEAST_SHARE)


def _entry(values: Any, errors: Any, index: tuple[int, ...]) -> str:
    """After a run on given steps, y0's row has said that there is no estimate."""
    value = float(np.asarray(values)[index])
    if errors is None or not math.isfinite(value):
        return supported_digits(value, None)
    return _with_error(value, float(np.asarray(errors)[index]))


def _sensitivity(value: Any, error: Any) -> str:
    if not np.ndim(value):
        return _with_error(value, error)
    worst = math.inf if error is None else float(error.max())
    shown = [
        supported_digits(entry, worst if worst < math.inf else None) for entry in value.flat[:_SHOWN].tolist()
    ]
    entries = f"[{', '.join(shown + ['...'] * (value.size > _SHOWN))}]"
    return f"{entries} +/- {worst:.1e}" if worst < math.inf else f"{entries} (no error estimate)"


def _with_error(value: float, error: float | None) -> str:
    if error is None or not math.isfinite(error):
        return f"{supported_digits(value, None)} (no error estimate)"
    return f"{supported_digits(value, error)} +/- {error:.1e}"


def supported_digits(value: float, error: float | None) -> str:
    """The value down to the first digit of its error."""
    if not error:
        return f"{value:.6g}" if error is None else f"{value:.15g}"
    decimals = -math.floor(math.log10(max(error, 1e-15 * abs(value))))
    rounded = round(value, decimals) + 0.0
    if rounded == 0 or 1e-5 < abs(rounded) < 1e12:
        return f"{rounded:.{min(max(decimals, 0), 15)}f}"
    return f"{rounded:.{max(decimals + math.floor(math.log10(abs(rounded))), 0)}e}"
