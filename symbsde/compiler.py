"""The pipeline: a Spec goes in, the source of a module comes out."""

import collections
import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from symbsde.derive.derivation import derive
from symbsde.derive.isolated_values import refuse_isolated_values
from symbsde.emit.render import RenderedModule
from symbsde.errors import ModelError
from symbsde.model.bsde import BSDE
from symbsde.model.graph import room_to_recurse
from symbsde.model.spec import Spec
from symbsde.model.stored import restore
from symbsde.storage import import_source
from symbsde.terminal import status

_MOST_BRACKETS = 199  # that Python can read within one another

# A part of one of these is derived without deriving its module again.
_recent: collections.deque[RenderedModule] = collections.deque(maxlen=8)


def generate(spec: Spec, complete: bool = False) -> str:
    """Return the source of the model's module. Unless it is `complete`, it holds what default solves run."""
    return _module(spec, complete, is_stored=False).source


def regenerate(stored: Mapping[str, Any], complete: bool = False) -> str:
    """Return today's source for the model that a generated module carries."""
    return _module(restore(stored), complete, is_stored=True).source


def generate_part(stored: Mapping[str, Any], module_digest: str, name: str) -> str:
    """Return the source of a part that the module with this declaration and digest defers.

    A part relies on the code beside it, for the order of the parameters and of a payoff's kinks among others.
    So the source is empty if this compiler, with this sympy, would not have written that same module.
    """
    known = (one for one in list(_recent) if (one.digest, one.declaration) == (module_digest, stored))
    module = next(known, None) or _module(restore(stored), complete=False, is_stored=True)
    if module.digest != module_digest:
        return ""
    with _refusing_deep_nests(stored["name"]):
        return _readable(module.part(name))


def _module(spec: Spec, complete: bool, is_stored: bool) -> RenderedModule:
    """A stored module must still open, so what would be refused here is refused when it is solved."""
    with _refusing_deep_nests(spec.name):
        refusal = ""
        try:
            refuse_isolated_values(spec)
        except ModelError as error:
            if not is_stored:
                raise
            refusal = str(error)
        derivation = derive(spec)
        derivation = replace(derivation, structure=replace(derivation.structure, refusal=refusal))
        module = RenderedModule(spec, derivation, complete)
        _readable(module.source)
    if not complete:
        _recent.append(module)
    return module


@contextlib.contextmanager
def _refusing_deep_nests(name: str) -> Iterator[None]:
    try:
        with room_to_recurse():
            yield
    except RecursionError:
        raise ModelError(f"the model {name!r} is nested too deeply; write it in a flatter form") from None


def _readable(source: str) -> str:
    if _nesting(source) > _MOST_BRACKETS:
        raise RecursionError
    return source


def _nesting(source: str) -> int:
    # Prose may be cut short within a bracket, and a user's name may hold any.
    code = re.sub(r'(?s)""".*?"""|"labels":.*?\n    "t":|#[^\n]*', "", source)
    return max(itertools.accumulate(1 if mark == "(" else -1 for mark in re.findall("[()]", code)))


def compile(model: BSDE) -> ModuleType:
    """Generate the model's solver in the user's cache directory, and import it."""
    if not isinstance(model, BSDE):
        raise ModelError(f"compile takes a symbsde.BSDE, got {type(model).__name__}")
    with status(f"deriving {model.name}"):
        return import_source(model.name, generate(model._spec))
