"""The exceptions, and the helpers that word them."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType
from typing import Any


class SymbsdeError(Exception):
    """The root of every error that symbsde raises."""


class ModelError(SymbsdeError, ValueError):
    """The declaration, its file or its generated module cannot be used."""


class OptionError(SymbsdeError, ValueError):
    """An argument of a call is wrong, or does not suit the model."""


class InstabilityError(SymbsdeError):
    """A run diverged. `time`, `place` and a `zeta` that works are None where they are unknown."""

    def __init__(
        self,
        message: str,
        time: float | None = None,
        place: tuple[float, ...] | None = None,
        zeta: float | None = None,
    ) -> None:
        super().__init__(message)
        self.time = time
        self.place = place
        self.zeta = zeta


class ToleranceError(SymbsdeError):
    """The tolerance was not reached. `solution` is the best Solution so far, or None."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a mistyped name, with the nearest known one."""
    from difflib import get_close_matches

    names = list(known)
    if not names:
        return f"unknown {kind} {name!r}: there are none"
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f"did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"unknown {kind} {name!r}: {hint}choose from {', '.join(map(repr, names))}"


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise SymbsdeError(
            f"this needs {module.split('.')[0]}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the symbsde checkout'
        ) from error
