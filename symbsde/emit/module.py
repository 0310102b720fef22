"""What a generated module defines, and the Code record that it hands to the solvers."""

import enum
import inspect
from collections.abc import Callable
from typing import Any

from symbsde.derive.adjoint import AdjointTerms
from symbsde.derive.derivation import Derivation, GridSweep, ImplicitSweeps, Kernels, PaperSweep
from symbsde.derive.discretise import upwind_speeds
from symbsde.derive.equation import SOLUTION, Equation
from symbsde.derive.form import FormFormulas
from symbsde.derive.hoisting import Hoisted
from symbsde.derive.jumps import JumpFormulas
from symbsde.derive.paths import PathFormulas
from symbsde.derive.point_values import PointFormulas
from symbsde.derive.tangent import TangentFormulas
from symbsde.emit import functions
from symbsde.emit.equations import Rows, constraint_rows, equation_rows, generator_rows, paper_rows
from symbsde.emit.layout import Call, Code
from symbsde.emit.paths import BlockText, block_kernel
from symbsde.emit.point_values import PointText, point_kernel
from symbsde.emit.sweeps import SweepText, sweep_text


def _call(name: str, **keywords: Any) -> Call:
    """Without the keywords that have nothing to say."""
    return Call(name, {key: value for key, value in keywords.items() if value})


def _as_code(value: Any) -> Any:
    """A record of plain data, as the call that makes it."""
    if isinstance(value, enum.Enum):
        return Code(f"{type(value).__name__}.{value.name}")
    if fields := inspect.get_annotations(type(value)):
        return Call(type(value).__name__, {field: _as_code(getattr(value, field)) for field in fields})
    return tuple(map(_as_code, value)) if isinstance(value, tuple) else value


class ModuleText:
    """Each method adds definitions to the lists, and returns the code that refers to them."""

    def __init__(self, derivation: Derivation) -> None:
        self._spec = spec = derivation.spec
        self.functions: list[functions.FunctionText] = []
        self.point_kernels: list[PointText] = []
        self.sweeps: list[SweepText] = []
        self.block_kernels: list[BlockText] = []
        setup = "The horizon, the start, and any edges, barriers, walls, dates and breakpoints"
        slopes = "Their derivatives, by (axis, parameter)"
        self.code = _call(
            "Code",
            structure=_as_code(derivation.structure),
            functions=self._tensors("ModelFunctions", "", derivation.functions),
            obstacle=self._tensors("Prescribed", "obstacle_", derivation.obstacle),
            upper_obstacle=self._tensors("Prescribed", "upper_obstacle_", derivation.upper_obstacle),
            rebate=self._tensors("Prescribed", "rebate_", derivation.rebate),
            setup=self._function(
                functions.setup_function(spec, "setup", "Setup", derivation.setup._asdict(), setup)
            ),
            setup_slopes=self._function(
                functions.setup_function(
                    spec, "setup_slopes", "SetupSlopes", derivation.setup_slopes._asdict(), slopes
                )
            ),
            derived_parameters=spec.derived and self._function(functions.derived_function(spec)),
            expansion=derivation.expansion
            and self._function(functions.expansion_function(spec, derivation.expansion)),
            paths=derivation.paths and self._paths(derivation.paths),
            form=derivation.form and self._form(derivation.form, derivation.tangent),
            jumps=tuple(self._jump(k, jump) for k, jump in enumerate(derivation.jumps)),
            straightened=derivation.straightened and Code("_define_straightened()"),
            **(self._kernels(derivation.kernels) if derivation.kernels else {}),
        )

    def _function(self, text: functions.FunctionText) -> Code:
        self.functions.append(text)
        return Code(text.name)

    def _tensors(self, record: str, prefix: str, tensors: Any) -> Call | None:
        if tensors is None:
            return None
        present = {name: tensor for name, tensor in tensors._asdict().items() if tensor is not None}
        texts = {name: functions.model_function(self._spec, prefix + name, t) for name, t in present.items()}
        return Call(record, {name: self._function(text) for name, text in texts.items()})

    def _paths(self, formulas: PathFormulas) -> Call:
        summary = "Any obstacles; the factors of w's coefficients; each atom and its two derivatives by its w"
        self.block_kernels += [
            block_kernel(self._spec, "path_values", summary, formulas.values),
            block_kernel(self._spec, "path_driver", "The driver and its derivatives", formulas.driver),
        ]
        constants = {
            name: self._function(
                functions.model_function(self._spec, f"path_{name}", getattr(formulas, name))
            )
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

    def _form(self, formulas: FormFormulas, tangent: TangentFormulas | None) -> Call:
        spec = self._spec
        summary = "-du/dt = F, and the derivatives of F; from x, u with its derivatives, and any jumps' means"
        self.block_kernels.append(block_kernel(spec, "form_terms", summary, formulas.terms, formulas.inputs))
        if formulas.contract:
            summary = "The obstacles, rebates and fluxes; from x and y"
            self.block_kernels.append(
                block_kernel(spec, "form_contract", summary, formulas.contract, spec.unknowns)
            )
        if formulas.exercise:
            summary = "The values that exercise sets; from x and y"
            self.block_kernels.append(
                block_kernel(spec, "form_exercise", summary, formulas.exercise, spec.unknowns)
            )
        return _call(
            "FormCode",
            terms=Code("form_terms"),
            contract=formulas.contract and Code("form_contract"),
            exercise=formulas.exercise and Code("form_exercise"),
            tangent=tangent and self._tangent(tangent),
            switch_values=self._function(functions.model_function(spec, "switches", formulas.switch_values)),
            **{name: _as_code(fact) for name, fact in formulas.facts.items()},
        )

    def _tangent(self, formulas: TangentFormulas) -> Call:
        spec, fields = self._spec, dict[str, Any]()
        for name, (summary, results, inputs) in formulas.kernels.items():
            self.block_kernels.append(block_kernel(spec, f"tangent_{name}", summary, results, inputs))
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
        differentiated = kernels.sensitivity is not None
        values = {
            "terminal_value": (kernels.terminal_value, "u at T"),
            "event_value": (kernels.event_value, "u just before a date, from y after it"),
            "event_map": (kernels.event_map, "The states just after a date"),
            "flux_value": (kernels.flux_value, "By axis, the flux through a wall"),
            "barrier_value": (kernels.barrier_value, "u on a barrier"),
        }
        return {
            **{
                name: formulas and self._point_value(name, summary, formulas, differentiated)
                for name, (formulas, summary) in values.items()
            },
            "grid": _call(
                "Discretisation",
                form=_as_code(kernels.grid.equation.map.form),
                solution=self._explicit("grid", "solution", kernels.grid),
                sensitivity=kernels.sensitivity
                and self._explicit("sensitivity", "sensitivity", kernels.sensitivity),
                adjoint=kernels.adjoint and self._adjoint(*kernels.adjoint),
                upwinds=bool(upwind_speeds(kernels.grid.equation)),
            ),
            "sixth_order": kernels.sixth_order
            and _call(
                "Discretisation",
                form=_as_code(kernels.grid.equation.map.form),
                order=kernels.sixth_order.order,
                solution=self._grid_sweep("sixth_order", "sixth order", kernels.sixth_order, []),
            ),
            "implicit": self._implicit(kernels.implicit),
            "paper": kernels.paper and self._paper("paper", kernels.paper),
            "paper_declared": kernels.paper_declared
            and self._paper("paper_declared", kernels.paper_declared),
        }

    def _point_value(self, name: str, summary: str, formulas: PointFormulas, differentiated: bool) -> Call:
        if formulas.switch_axes:
            summary += "; then the functions whose zeros are its kinks"
        self.point_kernels.append(point_kernel(self._spec, name, summary, formulas.value))
        if differentiated:
            summary = f"The derivatives of `{name}` along `change`"
            self.point_kernels.append(
                point_kernel(self._spec, f"{name}_change", summary, formulas.derivative)
            )
        return _call(
            "PointValue",
            value=Code(name),
            derivative=differentiated and Code(f"{name}_change"),
            switch_axes=formulas.switch_axes,
            axes=formulas.axes,
            uses_y=formulas.uses_y,
            uniform=formulas.uniform,
        )

    def _explicit(self, name: str, kind: str, sweep: GridSweep) -> Call:
        return self._grid_sweep(
            name, kind, sweep, equation_rows(sweep.equation) + constraint_rows(sweep.equation)
        )

    def _adjoint(self, sweep: GridSweep, terms: AdjointTerms) -> Call:
        code = self._grid_sweep("adjoint", "adjoint", sweep, [])
        return _call("AdjointCode", terms=code, differences=terms.differences, tables=terms.tables)

    def _implicit(self, sweeps: ImplicitSweeps) -> Call:
        def part(
            name: str, kind: str, sweep: GridSweep | None, rows: Callable[[Equation], Rows]
        ) -> Call | None:
            return self._grid_sweep(name, kind, sweep, rows(sweep.equation)) if sweep else None

        return _call(
            "Discretisation",
            form=_as_code(sweeps.solution.equation.map.form),
            order=sweeps.solution.order,
            solution=part("implicit", "implicit", sweeps.solution, generator_rows),
            jacobian=part("jacobian", "jacobian", sweeps.jacobian, lambda _: []),
            projection=part("projection", "projection", sweeps.projection, constraint_rows),
            sensitivity=part("implicit_sens", "sensitivity", sweeps.sensitivity, equation_rows),
            sensitivity_projection=part(
                "sens_projection", "projection", sweeps.sensitivity_projection, constraint_rows
            ),
        )

    def _grid_sweep(self, name: str, kind: str, sweep: GridSweep, rows: Rows) -> Call:
        text = sweep_text(
            name, kind, sweep.equation.field, sweep.equation.map, rows, sweep.update, sweep.order
        )
        return self._sweep(text, sweep.update)

    def _paper(self, name: str, sweep: PaperSweep) -> Call:
        text = sweep_text(name, "paper", SOLUTION, sweep.map, paper_rows(sweep.map), sweep.update)
        return _call(
            "Discretisation", form=_as_code(sweep.map.form), solution=self._sweep(text, sweep.update)
        )

    def _sweep(self, text: SweepText, update: Hoisted) -> Call:
        self.sweeps.append(text)
        kernel, constants = Code(f"{text.name}_sweep"), Code(f"{text.name}_constants")
        return _call("SweepCode", kernel=kernel, constants=constants, scratch_rows=len(update.line.results))
