"""A listing as plain text or as LaTeX, in the user's own names."""

import sympy as sp

from symbsde.derive.listing import Section
from symbsde.emit.printer import Printer
from symbsde.model.spec import Spec
from symbsde.model.typeset import latex


def as_text(spec: Spec, sections: list[Section]) -> str:
    printer = Printer(
        "stored",
        {symbol: label if label.isprintable() else ascii(label) for symbol, label in spec.labels.items()},
    )
    defaults = [f"{printer(symbol)} = {value:.15g}" for symbol, value in spec.parameters.items()]
    blocks: list[str] = []
    for section in sections:
        lines = [f"{line.name}{list(line.index) or ''} = {printer(line.value)}" for line in section.lines]
        if not blocks:
            lines = [f"x = [{', '.join(map(printer, spec.x))}]", *lines, *defaults]
        blocks.append("\n    ".join([section.title, *lines]))
    return "\n\n".join(blocks)


def as_latex(spec: Spec, sections: list[Section]) -> str:
    blocks: list[str] = []
    for section in sections:
        lines = [
            (rf"\left({line.latex}\right)_{{{','.join(map(str, line.index))}}}" if line.index else line.latex)
            + f" &= {latex(spec, line.value)}"
            for line in section.lines
        ]
        if not blocks:
            lines += [
                f"{latex(spec, symbol)} &= {sp.latex(value)}" for symbol, value in spec.parameters.items()
            ]
        blocks.append(f"% {section.title}\n\\begin{{align*}}\n" + " \\\\\n".join(lines) + "\n\\end{align*}")
    return "\n\n".join(blocks)
