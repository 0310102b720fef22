"""Fill the templates."""

import functools
import re
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from symbsde import interface
from symbsde.derive.derivation import Derivation
from symbsde.emit import layout
from symbsde.emit.declaration import declaration
from symbsde.emit.module import Definitions, ModuleText
from symbsde.emit.overview import overview
from symbsde.interface.kernels import FIVE_POINT_PECLET, THREE_POINT_PECLET
from symbsde.model.spec import Spec
from symbsde.storage import BANNER, FORMAT, digest

_TEMPORARY = re.compile(r"\btmp_(\d+)\b")


class _Body(NamedTuple):
    """The text of a function that defines some code and returns it."""

    text: str
    libraries: set[str]
    interface: list[str]  # the names that it imports


def _body(definitions: Definitions) -> _Body:
    text = _environment().get_template("definitions.py.j2").render(module=definitions)
    text = "".join(map(_without_gaps, re.split(r"(?m)^(?=    def )", text)))
    called = set(re.findall(r"\b(\w+)(?:\(|\.\w)", text))
    named = called.union(re.findall(r"(?:@|: )(\w+)[,)\n]", text))
    imported = [name for name in interface.__all__ if name in named]
    return _Body(text.rstrip(), called & {"math", "np", "special"}, imported)


def _without_gaps(function: str) -> str:
    """Number its temporaries 0, 1, 2, ... Those that were inlined have left gaps, which look like losses."""
    numbers = sorted(set(map(int, _TEMPORARY.findall(function))))
    new = {str(number): f"tmp_{k}" for k, number in enumerate(numbers)}
    return _TEMPORARY.sub(lambda found: new[found[1]], function)


class RenderedModule:
    """A module's source, and the means to render each part that it defers."""

    def __init__(self, declared: Spec, derivation: Derivation, complete: bool) -> None:
        self.declaration = declaration(declared)
        self._texts = [ModuleText(derivation, complete)]
        if derivation.straightened:
            self._texts.append(ModuleText(derivation.straightened, complete, prefix="straightened."))
        bodies = [_body(text.held()) for text in self._texts]
        self.digest = digest(repr(self.declaration) + "".join(body.text for body in bodies))
        sections = overview(declared, self.declaration, derivation)
        self.source = self._fill(
            "module.py.j2", bodies, overview=sections, digest="" if complete else self.digest
        )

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
    environment.globals.update(width=layout.WIDTH, peclet={2: THREE_POINT_PECLET, 4: FIVE_POINT_PECLET})
    environment.filters.update(
        statement=layout.statement,
        commented=layout.commented,
        literal=layout.literal,
        labelled=layout.labelled,
    )
    return environment
