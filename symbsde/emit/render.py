"""Fill the templates."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from symbsde import interface
from symbsde.derive.derivation import Derivation
from symbsde.emit import layout
from symbsde.emit.module import ModuleText
from symbsde.storage import BANNER, FORMAT


class _Definitions(NamedTuple):
    body: str
    libraries: set[str]
    interface: list[str]  # the names that it imports


def _definitions(derivation: Derivation) -> _Definitions:
    body = _environment().get_template("definitions.py.j2").render(module=ModuleText(derivation))
    called = set(re.findall(r"\b(\w+)(?:\(|\.\w)", body))
    named = called.union(re.findall(r"(?:@|: )(\w+)[,)\n]", body))
    imported = [name for name in interface.__all__ if name in named]
    return _Definitions(body.rstrip(), called & {"math", "np", "special"}, imported)


def render(derivation: Derivation, declaration: Mapping[str, Any]) -> str:
    parts = [_definitions(part) for part in (derivation, derivation.straightened) if part]
    libraries = set().union(*(part.libraries for part in parts))
    template = _environment().get_template("module.py.j2")
    return template.render(
        banner=BANNER, format=FORMAT, declaration=declaration, parts=parts, libraries=libraries
    )


@functools.cache
def _environment() -> jinja2.Environment:
    package = Path(__file__).parents[1]
    installed = package / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(installed if installed.is_dir() else package.parent / "templates"),
        undefined=jinja2.StrictUndefined,
        autoescape=False,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        statement=layout.statement,
        commented=layout.commented,
        literal=layout.literal,
        labelled=layout.labelled,
    )
    return environment
