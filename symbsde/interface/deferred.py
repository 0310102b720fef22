"""A part of a model's Code that its module does not hold, and that is derived when it is first used."""

from collections.abc import Callable
from typing import Any

from symbsde.interface.functions import Parameters


class Outdated(Exception):
    """This release derives other code for the model than its module holds, so a new part might not fit it.

    It is no SymbsdeError, which a method would take for its own failure. The Solver answers it by starting
    again on a module that is derived whole.
    """


class Deferred:
    """Stands for a record or a function. Reading a field or calling it derives it; a truth test does not."""

    def __init__(self, derive: Callable[[], Any]) -> None:
        self._derive, self._part = derive, None

    def _derived(self) -> Any:
        if self._part is None:
            self._part = self._derive()
        return self._part

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # a library is asking what protocols it has
            raise AttributeError(name)
        return getattr(self._derived(), name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._derived()(*arguments, **keywords)

    def bound(self, parameters: Parameters) -> "Deferred":
        """Every solve binds all of a model's functions, whether or not it will call them."""
        return Deferred(lambda: self._derived().bound(parameters))
