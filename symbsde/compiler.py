"""The pipeline: a Spec goes in, the source of a module comes out."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import sympy as sp

from symbsde.derive.derivation import derive
from symbsde.emit.declaration import declaration
from symbsde.emit.render import render
from symbsde.errors import ModelError
from symbsde.model.bsde import BSDE
from symbsde.model.names import code_identifiers
from symbsde.model.spec import Spec
from symbsde.model.stored import restore
from symbsde.storage import import_source


def generate(spec: Spec) -> str:
    try:
        clashes = code_identifiers([symbol.name for symbol in spec.labels])
        in_code = spec.renamed({sp.Symbol(old): sp.Symbol(new) for old, new in clashes.items()})
        return render(derive(in_code), declaration(spec))
    except RecursionError:
        raise ModelError(
            f"the model {spec.name!r} is nested too deeply; write it in a flatter form"
        ) from None


def compile(model: BSDE) -> ModuleType:
    """Generate the model's solver in the user's cache directory, and import it."""
    if not isinstance(model, BSDE):
        raise ModelError(f"compile takes a symbsde.BSDE, got {type(model).__name__}")
    return import_source(model.name, generate(model._spec))


def regenerate(stored: Mapping[str, Any]) -> str:
    """Today's source for the model that an older generated module carries."""
    return generate(restore(stored))
