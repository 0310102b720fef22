"""What a generated module defines, and the Code record that it hands to the solvers.

A module holds what a default solve may run. Any other field of a record is written through `_defer`.
"""

import enum
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from symbsde.derive.adjoint import AdjointTerms
from symbsde.derive.derivation import Derivation, GridSweep, ImplicitSweeps, Kernels, PaperSweep
from symbsde.derive.discretise import upwind_speeds
from symbsde.derive.equation import SOLUTION, Equation
from symbsde.derive.form import FormFormulas
from symbsde.derive.formulas import Formulas, Lazy
from symbsde.derive.hoisting import Hoisted
from symbsde.derive.jumps import JumpFormulas
from symbsde.derive.paths import PathFormulas
from symbsde.derive.point_values import PointFormulas
from symbsde.derive.tangent import TangentFormulas
from symbsde.derive.tensors import Tensor
from symbsde.emit import functions
from symbsde.emit.equations import Rows, constraint_rows, equation_rows, paper_rows
from symbsde.emit.functions import FunctionText
from symbsde.emit.layout import Call, Code
from symbsde.emit.paths import BlockText, block_kernel, renamed
from symbsde.emit.pde import jet_names
from symbsde.emit.point_values import PointText, point_kernel
from symbsde.emit.sweeps import SweepText, sweep_text

T = TypeVar("T")

# The fields of ModelFunctions and Prescribed that only the paper's scheme, a sensitivity or the user calls.
_SELDOM_USED = ("drift_dx", "drift_dxx", "diffusion_dx", "by_parameter")
_PAYOFFS = ("terminal", "obstacle", "upper_obstacle", "rebate")  # often one formula, which is written once


def _call(name: str, **keywords: Any) -> Call:
    """Without the keywords that have nothing to say."""
    return Call(name, {key: value for key, value in keywords.items() if value})


def _as_code(value: Any) -> Any:
    """A record of plain data, as the call that makes it. Fields that have their defaults are left out."""
    if isinstance(value, enum.Enum):
        return Code(f"{type(value).__name__}.{value.name}")
    if fields := inspect.get_annotations(type(value)):
        defaults = getattr(value, "_field_defaults", vars(type(value)))
        given = {name: getattr(value, name) for name in fields}
        stated = {name: entry for name, entry in given.items() if defaults.get(name, ...) != entry}
        return Call(type(value).__name__, {name: _as_code(entry) for name, entry in stated.items()})
    return tuple(map(_as_code, value)) if isinstance(value, tuple) else value


@dataclass
class Definitions:
    """What one `_define` holds, and the expression that it returns."""

    functions: list[FunctionText] = field(default_factory=list)
    point_kernels: list[PointText] = field(default_factory=list)
    sweeps: list[SweepText] = field(default_factory=list)
    block_kernels: list[BlockText] = field(default_factory=list)
    code: Any = None


class ModuleText:
    """Each private method adds to the definitions, and returns the code that refers to them."""

    def __init__(self, derivation: Derivation, complete: bool, prefix: str = "") -> None:
        self._derivation, self._spec = derivation, derivation.spec
        self._defers, self._prefix = not complete, prefix
        self._found = Definitions()
        self.deferred: dict[str, Callable[[], Any]] = {}

    def held(self) -> Definitions:
        """Return what the module itself holds, and note in `deferred` what it leaves out."""
        return self._define(self._code)

    def part(self, name: str) -> Definitions:
        """Return a part that `held` left out. Parts within it come with it."""
        self._defers = False
        return self._define(self.deferred[name])

    def _define(self, write: Callable[[], Any]) -> Definitions:
        self._found = Definitions()
        self._found.code = write()
        return self._found

    def _defer(self, name: str, formulas: T | None, write: Callable[[T], Any], unless: bool = False) -> Any:
        """The code that `write` makes of the formulas, if the model has any; or a Deferred in its place."""
        if formulas is None:
            return None
        if unless or not self._defers:
            return write(formulas)
        self.deferred[self._prefix + name] = lambda: write(formulas)
        return Code(f'deferred("{self._prefix}{name}")')

    def _code(self) -> Call:
        derivation, spec = self._derivation, self._spec
        setup = "The horizon, the start, and any edges, barriers, walls, dates and breakpoints"
        slopes = "The derivatives of the start and of any edges, barriers and walls, by (axis, parameter)"
        return _call(
            "Code",
            structure=_as_code(derivation.structure),
            functions=self._tensors("ModelFunctions", "", derivation.functions),
            obstacle=self._tensors("Prescribed", "obstacle_", derivation.obstacle),
            upper_obstacle=self._tensors("Prescribed", "upper_obstacle_", derivation.upper_obstacle),
            rebate=self._tensors("Prescribed", "rebate_", derivation.rebate),
            setup=self._setup("setup", "Setup", derivation.setup, setup),
            derived_parameters=spec.derived and self._function(functions.derived_function(spec)),
            jumps=tuple(self._jump(k, jump) for k, jump in enumerate(derivation.jumps)),
            **(self._kernels(derivation.kernels) if derivation.kernels else {}),
            form=self._defer("form", derivation.form, self._form, unless=derivation.default_runs_form),
            paths=self._defer("paths", derivation.paths, self._paths, unless=derivation.default_runs_paths),
            setup_slopes=self._defer(
                "setup_slopes",
                derivation.setup_slopes,
                lambda formulas: self._setup("setup_slopes", "SetupSlopes", formulas, slopes),
            ),
            expansion=self._defer(
                "expansion",
                derivation.expansion,
                lambda derive: self._function(functions.expansion_function(spec, derive())),
            ),
            straightened=derivation.straightened and Code("_define_straightened(deferred)"),
        )

    def _function(self, text: FunctionText) -> Code:
        self._found.functions.append(text)
        return Code(text.name)

    def _setup(self, name: str, record: str, formulas: Any, summary: str) -> Code:
        return self._function(functions.setup_function(self._spec, name, record, formulas._asdict(), summary))

    def _tensor(self, name: str, tensor: Tensor) -> Code:
        text = functions.model_function(self._spec, name, tensor)
        if tensor.entries and name.startswith(_PAYOFFS):
            earlier = (other for other in self._found.functions if other.name.startswith(_PAYOFFS))
            twin = next((other.name for other in earlier if other.formulas == text.formulas), "")
            text = replace(text, same_as=twin)
        return self._function(text)

    def _tensors(self, record: str, prefix: str, tensors: Any) -> Call | None:
        if tensors is None:
            return None
        fields = {
            name: self._defer(
                prefix + name, tensor, partial(self._tensor, prefix + name), unless=name not in _SELDOM_USED
            )
            for name, tensor in tensors._asdict().items()
        }
        return _call(record, **fields)

    def _paths(self, formulas: PathFormulas) -> Call:
        summary = "Any obstacles; the factors of w's coefficients; each atom and its two derivatives by its w"
        self._found.block_kernels += [
            block_kernel(self._spec, "path_values", summary, formulas.values),
            block_kernel(self._spec, "path_driver", "The driver and its derivatives", formulas.driver),
        ]
        constants = {
            name: self._tensor(f"path_{name}", getattr(formulas, name))
            for name in ("drift", "diffusion", "sums")
        }
        plain = ("factors", "state_factors", "atom_states", "ranked", "takes_least")
        return _call(
            "PathCode",
            values=Code("path_values"),
            driver=Code("path_driver"),
            **constants,
            **{name: getattr(formulas, name) for name in plain},
        )

    def _form(self, derive: Lazy[FormFormulas]) -> Call:
        spec, formulas = self._spec, derive()
        summary = "The right-hand side F of the equation, and its derivatives by each of `controls`"
        if spec.jumps:
            summary = "F and its derivatives. mean_j_k is jump j's mean change of Y_k, then of each integrand"
        terms = block_kernel(spec, "form_terms", summary, formulas.terms, formulas.inputs)
        self._found.block_kernels.append(renamed(terms, jet_names(spec, formulas.inputs)))
        if formulas.contract:
            summary = "The obstacles, rebates and fluxes, from the states and the solution"
            self._found.block_kernels.append(
                block_kernel(spec, "form_contract", summary, formulas.contract, spec.unknowns)
            )
        if formulas.exercise:
            summary = "The values that exercise sets, from the states and the solution"
            self._found.block_kernels.append(
                block_kernel(spec, "form_exercise", summary, formulas.exercise, spec.unknowns)
            )
        switches = replace(
            formulas.switch_values, summary="Functions whose zeros are the model's kinks or jumps"
        )
        return _call(
            "FormCode",
            terms=Code("form_terms"),
            contract=formulas.contract and Code("form_contract"),
            exercise=formulas.exercise and Code("form_exercise"),
            tangent=self._defer(
                "form.tangent", self._derivation.tangent, lambda derive: self._tangent(derive())
            ),
            switch_values=self._tensor("switches", switches),
            **{name: _as_code(fact) for name, fact in formulas.facts.items()},
        )

    def _tangent(self, formulas: TangentFormulas) -> Call:
        spec, fields = self._spec, dict[str, Any]()
        for name, (summary, results, inputs) in formulas.kernels.items():
            self._found.block_kernels.append(block_kernel(spec, f"tangent_{name}", summary, results, inputs))
            fields[name] = Code(f"tangent_{name}")
        for name, tensor in formulas.functions.items():
            text = functions.model_function(spec, f"tangent_{name}", tensor, formulas.arguments)
            fields[name] = self._function(text)
        return _call("TangentCode", **fields, **formulas.facts)

    def _jump(self, number: int, formulas: JumpFormulas) -> Call:
        texts = {
            name: functions.model_function(self._spec, f"jump_{number}_{name}", tensor, arguments)
            for name, (tensor, arguments) in formulas.functions.items()
        }
        return Call("JumpCode", {name: self._function(text) for name, text in texts.items()} | formulas.facts)

    def _kernels(self, kernels: Kernels) -> dict[str, Any]:
        def for_the_grid(name: str, formulas: T | None, write: Callable[[T], Call]) -> dict[str, Any]:
            return {name: self._defer(name, formulas, write, unless=self._derivation.default_runs_sweeps)}

        values = {
            "terminal_value": (kernels.terminal_value, "The solution at T"),
            "event_value": (kernels.event_value, "The solution just before a date, from y after it"),
            "event_map": (kernels.event_map, "The states just after a date"),
            "flux_value": (kernels.flux_value, "By axis, the flux through a wall"),
            "barrier_value": (kernels.barrier_value, "The solution on a barrier"),
        }
        found: dict[str, Any] = {}
        for name, (formulas, summary) in values.items():
            write = partial(self._point_value, name, summary, kernels.sensitivity is not None)
            found |= for_the_grid(name, formulas, write)
        found |= for_the_grid("grid", kernels, self._explicit)
        found |= for_the_grid("sixth_order", kernels.sixth_order, self._sixth_order)
        found |= for_the_grid("implicit", kernels.implicit, self._implicit)
        for name, sweep in (("paper", kernels.paper), ("paper_declared", kernels.paper_declared)):
            found[name] = self._defer(name, sweep, partial(self._paper, name))
        return found

    def _point_kernel(self, name: str, summary: str, formulas: Formulas) -> Code:
        self._found.point_kernels.append(point_kernel(self._spec, name, summary, formulas))
        return Code(name)

    def _point_value(self, name: str, summary: str, differentiated: bool, formulas: PointFormulas) -> Call:
        if formulas.switch_axes:
            summary += "; then the functions whose zeros are its kinks"
        of_change = f"The derivatives of `{name}` along `change`"
        return _call(
            "PointValue",
            value=self._point_kernel(name, summary, formulas.value),
            derivative=self._defer(
                f"{name}.derivative",
                formulas.derivative if differentiated else None,
                lambda derive: self._point_kernel(f"{name}_change", of_change, derive()),
            ),
            switch_axes=formulas.switch_axes,
            axes=formulas.axes,
            uses_y=formulas.uses_y,
            uniform=formulas.uniform,
        )

    def _explicit(self, kernels: Kernels) -> Call:
        def rows(equation: Equation) -> Rows:
            return equation_rows(equation) + constraint_rows(equation)

        solution = kernels.grid()
        return _call(
            "Discretisation",
            form=_as_code(solution.equation.map.form),
            solution=self._grid_sweep("grid", "solution", solution, rows(solution.equation)),
            upwinds=bool(upwind_speeds(solution.equation)),
            sensitivity=self._defer(
                "grid.sensitivity", kernels.sensitivity, self._writer("sensitivity", "sensitivity", rows)
            ),
            adjoint=self._defer("grid.adjoint", kernels.adjoint, lambda derive: self._adjoint(*derive())),
        )

    def _sixth_order(self, derive: Lazy[GridSweep]) -> Call:
        sweep = derive()
        return _call(
            "Discretisation",
            form=_as_code(sweep.equation.map.form),
            order=sweep.order,
            solution=self._grid_sweep("sixth_order", "sixth order", sweep, []),
        )

    def _adjoint(self, sweep: GridSweep, terms: AdjointTerms) -> Call:
        code = self._grid_sweep("adjoint", "adjoint", sweep, [])
        return _call("AdjointCode", terms=code, differences=terms.differences, tables=terms.tables)

    def _implicit(self, sweeps: ImplicitSweeps) -> Call:
        solution = sweeps.solution()
        rows = equation_rows(solution.equation, spells_driver=False)  # as the explicit sweep has
        return _call(
            "Discretisation",
            form=_as_code(solution.equation.map.form),
            order=sweeps.order,
            solution=self._grid_sweep("implicit", "implicit", solution, rows),
            jacobian=self._grid_sweep("jacobian", "jacobian", sweeps.jacobian(), []),
            projection=sweeps.projection
            and self._writer("projection", "projection", constraint_rows)(sweeps.projection),
            sensitivity=self._defer(
                "implicit.sensitivity",
                sweeps.sensitivity,
                self._writer("implicit_sens", "sensitivity", equation_rows),
            ),
            sensitivity_projection=self._defer(
                "implicit.sensitivity_projection",
                sweeps.sensitivity_projection,
                self._writer("sens_projection", "projection", constraint_rows),
            ),
        )

    def _writer(
        self, name: str, kind: str, rows: Callable[[Equation], Rows]
    ) -> Callable[[Lazy[GridSweep]], Call]:
        def write(derive: Lazy[GridSweep]) -> Call:
            sweep = derive()
            return self._grid_sweep(name, kind, sweep, rows(sweep.equation))

        return write

    def _grid_sweep(self, name: str, kind: str, sweep: GridSweep, rows: Rows) -> Call:
        text = sweep_text(
            name, kind, sweep.equation.field, sweep.equation.map, rows, sweep.update, sweep.order
        )
        return self._sweep(text, sweep.update)

    def _paper(self, name: str, derive: Lazy[PaperSweep]) -> Call:
        sweep = derive()
        text = sweep_text(name, "paper", SOLUTION, sweep.map, paper_rows(sweep.map), sweep.update)
        return _call(
            "Discretisation", form=_as_code(sweep.map.form), solution=self._sweep(text, sweep.update)
        )

    def _sweep(self, text: SweepText, update: Hoisted) -> Call:
        self._found.sweeps.append(text)
        kernel, constants = Code(f"{text.name}_sweep"), Code(f"{text.name}_constants")
        return _call("SweepCode", kernel=kernel, constants=constants, scratch_rows=len(update.line.results))
