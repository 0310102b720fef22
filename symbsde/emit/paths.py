"""The text of the kernels that evaluate the model on a block of paths or nodes."""

import re
from collections.abc import Mapping
from dataclasses import astuple, dataclass, replace

from symbsde.derive.formulas import Formulas
from symbsde.derive.symbols import W
from symbsde.emit.printer import Printer
from symbsde.emit.text import Statement, assignments, parameter_sources, reads
from symbsde.interface.paths import LANES
from symbsde.model.spec import Spec, Vector


@dataclass(frozen=True)
class BlockText:
    name: str
    summary: str
    lanes: int
    preamble: list[Statement]
    statements: list[Statement]


def _entry(rows: str, row: int) -> str:
    return f"{rows}[{row} * {LANES} + lane]" if row else f"{rows}[lane]"


def renamed(kernel: BlockText, names: Mapping[str, str]) -> BlockText:
    """With other names for some of its locals. In a comment, one may follow the "/d" of a derivative."""

    def rename(text: str) -> str:
        return re.sub(r"(/d|\b)(\w+)", lambda found: found[1] + names.get(found[2], found[2]), text)

    return replace(kernel, statements=[Statement(*map(rename, astuple(line))) for line in kernel.statements])


def block_kernel(spec: Spec, name: str, summary: str, formulas: Formulas, jet: Vector = ()) -> BlockText:
    """Its rows are w, and y and z; or else x, and this jet."""
    shared = {spec.t: "block.time"} | parameter_sources(spec, "block.parameters")
    own = {state if jet else W[i]: _entry("states", i) for i, state in enumerate(spec.x)}
    own |= {symbol: _entry("controls", k) for k, symbol in enumerate(jet or (spec.y, *spec.z))}
    printer, used = Printer("kernel"), formulas.inputs
    statements = [
        *reads(own, used),
        *assignments(formulas.steps, printer),
        *(
            Statement(_entry("out", row), printer(value), what)
            for (row, what), value in formulas.results.items()
        ),
    ]
    return BlockText(name, summary, LANES, reads(shared, used), statements or [Statement("out[lane]", "0.0")])
