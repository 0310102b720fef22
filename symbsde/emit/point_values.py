"""The text of the kernels that give a terminal, event or boundary value at one point."""

from dataclasses import dataclass

from symbsde.derive.formulas import Formulas
from symbsde.derive.symbols import D_PARAMETER, D_X, D_Y, ON_DATE
from symbsde.emit.printer import Printer
from symbsde.emit.text import Statement, assignments, parameter_sources, reads
from symbsde.model.spec import Spec


@dataclass(frozen=True)
class PointText:
    name: str
    summary: str
    statements: list[Statement]


def point_kernel(spec: Spec, name: str, summary: str, formulas: Formulas) -> PointText:
    sources = {spec.t: "point.time", ON_DATE: "point.on_date", spec.y: "point.y"}
    sources |= {state: f"point.x[{i}]" for i, state in enumerate(spec.x)}
    sources |= parameter_sources(spec, "point.parameters")
    changes = {D_Y: ("change.y", spec.y)}
    changes |= {D_X[i]: (f"change.x[{i}]", state) for i, state in enumerate(spec.x)}
    changes |= {D_PARAMETER[k]: (f"change.parameters[{k}]", p) for k, p in enumerate(spec.parameters)}
    printer, used = Printer("kernel"), formulas.inputs
    statements = [
        *reads(sources, used),
        *(Statement(s.name, source, f"of {of}") for s, (source, of) in changes.items() if s in used),
        *assignments(formulas.steps, printer),
        *(Statement(f"out[{k}]", printer(value)) for k, value in formulas.results.items()),
    ]
    return PointText(name, summary, statements)
