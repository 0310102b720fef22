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
from symbsde.emit.module import Definitions, ModuleText
from symbsde.storage import BANNER, FORMAT, digest


class _Body(NamedTuple):
    """The text of a function that defines some code and returns it."""

    text: str
    libraries: set[str]
    interface: list[str]  # the names that it imports


def _body(definitions: Definitions) -> _Body:
    text = _environment().get_template("definitions.py.j2").render(module=definitions)
    called = set(re.findall(r"\b(\w+)(?:\(|\.\w)", text))
    named = called.union(re.findall(r"(?:@|: )(\w+)[,)\n]", text))
    imported = [name for name in interface.__all__ if name in named]
    return _Body(text.rstrip(), called & {"math", "np", "special"}, imported)


class RenderedModule:
    """A module's source, and the means to render each part that it defers."""

    def __init__(self, derivation: Derivation, declaration: Mapping[str, Any], complete: bool) -> None:
        self.declaration = declaration
        self._texts = [ModuleText(derivation, complete)]
        if derivation.straightened:
            self._texts.append(ModuleText(derivation.straightened, complete, prefix="straightened."))
        bodies = [_body(text.held()) for text in self._texts]
        self.digest = digest(repr(declaration) + "".join(body.text for body in bodies))
        self.source = self._fill("module.py.j2", bodies, digest="" if complete else self.digest)

    def part(self, name: str) -> str:
        text = next(text for text in self._texts if name in text.deferred)
        return self._fill("part.py.j2", [_body(text.part(name))], name=name)

    def _fill(self, template: str, bodies: list[_Body], **values: Any) -> str:
        libraries = set().union(*(body.libraries for body in bodies))
        values |= {"banner": BANNER, "format": FORMAT, "declaration": self.declaration}
        return _environment().get_template(template).render(values, bodies=bodies, libraries=libraries)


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
