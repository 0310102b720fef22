"""The pipeline: a Spec goes in, the source of a module comes out."""

import contextlib
import itertools
import re
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

from symbsde.derive.derivation import derive
from symbsde.derive.isolated_values import refuse_isolated_values
from symbsde.emit.declaration import declaration
from symbsde.emit.render import render
from symbsde.errors import ModelError
from symbsde.model.bsde import BSDE
from symbsde.model.graph import room_to_recurse
from symbsde.model.spec import Spec
from symbsde.model.stored import restore
from symbsde.storage import import_source
from symbsde.terminal import status

_MOST_BRACKETS = 199  # that Python can read within one another


@room_to_recurse()
def generate(spec: Spec, is_stored: bool = False) -> str:
    """A stored module must still open, so what would be refused here is refused when it is solved."""
    with contextlib.suppress(RecursionError):
        refusal = ""
        try:
            refuse_isolated_values(spec)
        except ModelError as error:
            if not is_stored:
                raise
            refusal = str(error)
        derivation = derive(spec)
        derivation = replace(derivation, structure=replace(derivation.structure, refusal=refusal))
        source = render(derivation, declaration(spec))
        if _nesting(source) <= _MOST_BRACKETS:
            return source
    raise ModelError(f"the model {spec.name!r} is nested too deeply; write it in a flatter form")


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


def regenerate(stored: Mapping[str, Any]) -> str:
    """Today's source for the model that an older generated module carries."""
    return generate(restore(stored), is_stored=True)
