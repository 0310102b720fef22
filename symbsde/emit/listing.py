"""A listing as plain text or as LaTeX, in the user's own names."""

import sympy as sp

from symbsde.derive.listing import Section
from symbsde.emit.printer import Printer
from symbsde.interface.table import Table
from symbsde.model.graph import parts_to_name
from symbsde.model.spec import Spec
from symbsde.model.typeset import Typesetter


def as_text(spec: Spec, sections: list[Section]) -> str:
    printer = Printer(
        "stored",
        {symbol: label if label.isprintable() else ascii(label) for symbol, label in spec.labels.items()},
    )
    defaults = [
        f"{printer(p)} = {v if p in spec.tables else format(v, '.15g')}" for p, v in spec.parameters.items()
    ]
    shared = printer.name(parts_to_name(line.value for section in sections for line in section.lines))
    blocks: list[str] = []
    for section in sections:
        lines = [f"{line.name}{list(line.index) or ''} = {printer(line.value)}" for line in section.lines]
        if not blocks:
            lines = [f"x = [{', '.join(map(printer, spec.x))}]", *lines, *defaults]
        blocks.append("\n    ".join([section.title, *lines]))
    if shared:
        blocks.append("\n    ".join(["Shared parts", *(f"{name} = {text}" for name, text in shared.items())]))
    return "\n\n".join(blocks)


def as_latex(spec: Spec, sections: list[Section]) -> str:
    latex = Typesetter(spec, [line.value for section in sections for line in section.lines])
    blocks: list[str] = []
    for section in sections:
        lines = [
            (rf"\left({line.latex}\right)_{{{','.join(map(str, line.index))}}}" if line.index else line.latex)
            + f" &= {latex(line.value)}"
            for line in section.lines
        ]
        if not blocks:
            lines += [f"{latex(symbol)} &= {_default(value)}" for symbol, value in spec.parameters.items()]
        blocks.append(_aligned(section.title, lines))
    return "\n\n".join(blocks + [_aligned("Shared parts", latex.definitions)] * bool(latex.definitions))


def _default(value: float | Table) -> str:
    if isinstance(value, Table):
        return rf"\text{{a {value.kind} table of {value.values.size} values}}"
    return str(sp.latex(value))


def _aligned(title: str, lines: list[str]) -> str:
    if not lines:
        return f"% {title}"
    return f"% {title}\n\\begin{{align*}}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"
