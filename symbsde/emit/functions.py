"""The text of the functions that numpy evaluates."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symbsde.derive.formulas import Assignment, share
from symbsde.derive.paper import Expansion
from symbsde.derive.tensors import Tensor
from symbsde.emit.layout import Call, Code
from symbsde.emit.printer import Printer
from symbsde.emit.text import Statement, assignments, reads, unpacking
from symbsde.model.spec import Spec, Vector


@dataclass(frozen=True)
class FunctionText:
    name: str
    arguments: str
    summary: str
    statements: list[Statement]
    result: Any  # for layout.literal
    shape: tuple[int, ...] | None = None  # if it is a model function
    same_as: str = ""  # an earlier function, of which this is only another name

    @property
    def formulas(self) -> tuple[Any, ...]:
        return self.arguments, self.shape, self.statements, self.result


def _with_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Call):
        return Call(value.name, _with_leaves(value.keywords, change))
    if isinstance(value, dict):
        return {key: _with_leaves(entry, change) for key, entry in value.items()}
    return [_with_leaves(entry, change) for entry in value] if isinstance(value, list) else change(value)


def _body(
    spec: Spec, result: Any, named: list[Assignment], sources: Mapping[sp.Symbol, str], controls: Vector = ()
) -> tuple[list[Statement], Any]:
    """The statements that compute a nest of expressions, and the nest as code."""
    printer, leaves = Printer("array"), list[sp.Expr]()
    _with_leaves(result, leaves.append)
    formulas = share(dict(enumerate(leaves)), named)
    shared, used = iter(formulas.results.values()), formulas.inputs
    statements = [
        *unpacking(spec.x, "states", used),
        *unpacking(spec.unknowns * spec.is_system, "values", used),
        *unpacking(controls or spec.controls, "controls", used),
        *unpacking(spec.parameters, "parameters", used),
        *reads(sources, used),
        *assignments(formulas.steps, printer),
    ]
    return statements, _with_leaves(result, lambda _: Code(printer(next(shared))))


def model_function(spec: Spec, name: str, tensor: Tensor, controls: Vector = ()) -> FunctionText:
    """It may take other `controls` than the driver's."""
    arguments = f"{spec.t}, states, {'values' if spec.is_system else spec.y}, controls, parameters"
    body = _body(spec, tensor.entries, [], {}, controls)
    return FunctionText(name, arguments, tensor.summary, *body, tensor.shape)


def setup_function(
    spec: Spec, name: str, record: str, fields: Mapping[str, Any], summary: str
) -> FunctionText:
    result = Call(record, {field: value for field, value in fields.items() if value not in ([], {})})
    return FunctionText(name, "parameters", summary, *_body(spec, result, [], {}))


def derived_function(spec: Spec) -> FunctionText:
    declared = {p: value for p, value in spec.parameters.items() if p not in spec.derived}
    reader = Printer("prose")
    calls = {f"{reader(call)} ({symbol})": call for symbol, call in spec.derived.items()}
    summary = (
        "The special functions of the declared parameters, by formula; other functions get them after those"
    )
    body = _body(dataclasses.replace(spec, parameters=declared), calls, [], {})
    return FunctionText("derived_parameters", "parameters", summary, *body)


def expansion_function(spec: Spec, step: Expansion) -> FunctionText:
    def entries(vector: Vector) -> dict[tuple[int], sp.Expr]:
        return {(i,): entry for i, entry in enumerate(vector)}

    found, axes = step.coefficients, range(spec.d)
    terms = {
        "chi": entries(step.chi),
        "y": found.y,
        "y1": entries(found.y1),
        "g2": {(i, j): found.g2[i][j] for i in axes for j in axes},
        "y2_0": found.y2_0,
        "y_hat": step.y_hat,
        "z_hat": entries(step.z_hat),
    }
    sources = {step.u_hat.gradient[i]: f"grad[{i}]" for i in axes}
    sources |= {step.u_hat.hessian[i][j]: f"hess[{i}, {j}]" for i in axes for j in axes[i:]}
    return FunctionText(
        "expansion",
        "earlier, later, time, states, u_next, grad, hess, parameters",
        "Fujii and Takahashi's Definition C.2 at `time`, and (4.2) and (4.3), from u's jet at chi",
        *_body(spec, Call("ExpansionTerms", terms), [*step.path_end, *step.arguments], sources),
    )
