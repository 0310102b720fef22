"""The pieces of text that the templates lay out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import sympy as sp

from symbsde.derive.formulas import Assignment
from symbsde.emit.printer import Printer
from symbsde.model.spec import Spec


@dataclass(frozen=True)
class Statement:
    target: str
    value: str
    comment: str = ""


@dataclass(frozen=True)
class Block:
    """Statements under a heading. A block without statements is not shown."""

    heading: str
    statements: list[Statement]


@dataclass(frozen=True)
class Loop:
    index: str
    low: str
    high: str
    blocks: list[Block]
    inner: "Loop | None" = None


def assignments(steps: Iterable[Assignment], printer: Printer) -> list[Statement]:
    return [Statement(symbol.name, printer(value)) for symbol, value in steps]


def reads(sources: Mapping[sp.Symbol, str], used: frozenset[sp.Symbol]) -> list[Statement]:
    """Give each symbol that is used its value from the function's arguments."""
    return [Statement(symbol.name, source) for symbol, source in sources.items() if symbol in used]


def parameter_sources(spec: Spec, array: str) -> dict[sp.Symbol, str]:
    """How a kernel reads each."""
    tables = spec.tables
    return {
        p: f"table_at({array}, {k})" if p in tables else f"{array}[{k}]"
        for k, p in enumerate(spec.parameters)
    }


def unpacking(symbols: Iterable[sp.Symbol], source: str, used: frozenset[sp.Symbol]) -> list[Statement]:
    names = [symbol.name if symbol in used else "_" for symbol in symbols]
    if set(names) <= {"_"}:
        return []
    return [Statement(", ".join(names), source) if len(names) > 1 else Statement(names[0], f"{source}[0]")]
