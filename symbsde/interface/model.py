"""A generated module, as the solvers see it."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from symbsde.errors import SymbsdeError
from symbsde.interface.form import FormCode
from symbsde.interface.functions import (
    ExpansionTerms,
    ModelFunctions,
    Parameters,
    Prescribed,
    Setup,
    SetupSlopes,
)
from symbsde.interface.jumps import JumpCode
from symbsde.interface.kernels import Discretisation, PointValue
from symbsde.interface.paths import PathCode
from symbsde.interface.structure import Structure
from symbsde.interface.table import Table
from symbsde.storage import import_source

_STATES_SHOWN = 6
# The last declared parameters of a straightened model whose barriers may jump: see derive/straightening.py.
STRETCH_TABLES = ("_stretch_begins", "_stretch_ends", "_barrier_jumps")


class Code(NamedTuple):
    """All of a model's code. What it does not use, or is too large for, is None.

    Any record or function in it that a default solve does not run may be a Deferred, which acts as that part.
    """

    structure: Structure
    functions: ModelFunctions
    setup: Callable[[Parameters], Setup]
    setup_slopes: Callable[[Parameters], SetupSlopes]
    expansion: Callable[..., ExpansionTerms] | None = None
    # By formula, from the declared parameters. Every other function takes their values after those.
    derived_parameters: Callable[[Parameters], Mapping[str, Any]] | None = None

    obstacle: Prescribed | None = None
    upper_obstacle: Prescribed | None = None
    rebate: Prescribed | None = None

    terminal_value: PointValue | None = None
    event_value: PointValue | None = None  # exercise is an event too
    event_map: PointValue | None = None
    flux_value: PointValue | None = None
    barrier_value: PointValue | None = None

    grid: Discretisation | None = None  # for explicit steps
    sixth_order: Discretisation | None = None  # likewise, if the model is smooth
    implicit: Discretisation | None = None
    paper: Discretisation | None = None
    paper_declared: Discretisation | None = None  # without logarithms, if `paper` takes any
    paths: PathCode | None = None
    form: FormCode | None = None
    jumps: tuple[JumpCode, ...] = ()
    # If barriers move, the model in coordinates that move with them. It alone has kernels.
    straightened: "Code | None" = None


class Model:
    """The code, with the user's own names for what it numbers."""

    def __init__(self, declaration: Mapping[str, Any], code: Code, source: str | None) -> None:
        self.declaration, self.code, self.source = declaration, code, source
        labels = declaration["labels"]
        self.name: str = declaration["name"]
        self.time: str = labels.get(declaration["t"], declaration["t"])
        self.states: list[str] = [labels.get(name, name) for name in declaration["x"]]
        self.defaults: dict[str, Any] = {
            labels.get(k, k): Table(**v) if isinstance(v, dict) else v
            for k, v in declaration["parameters"].items()
        }
        self.tables = [name for name, default in self.defaults.items() if isinstance(default, Table)]
        self.positions = {name: k for k, name in enumerate(self.defaults)}
        ys = declaration["y"] if isinstance(declaration["y"], list) else []
        self.components: list[str] = [labels.get(name, name) for name in ys]  # of a system
        self.n, self.shape = len(ys) or 1, (len(ys),) * bool(ys)  # the second is Y's
        self.d, self.m = len(self.states), len(declaration["z"]) // self.n
        self.has_gradient, self.has_hessian = "gradient" in declaration, "hessian" in declaration
        own = self.m + self.d * self.has_gradient + self.d * (self.d + 1) // 2 * self.has_hessian
        self.controls = self.n * own + sum(jump.integrands.shape[0] for jump in code.jumps)
        self.has_exercise_times = "exercise_times" in declaration
        # (side, holder, component): see model.spec.ExerciseRule.
        self.exercise_rules = [
            (side, next(k for k, level in enumerate(declaration[levels]) if level is not None), component)
            for side, levels, key in (
                (-1, "upper_obstacle", "on_upper_exercise"),
                (1, "obstacle", "on_exercise"),
            )
            for component, value in enumerate(declaration.get(key, ()))
            if value is not None
        ]

    @functools.cached_property
    def straightened(self) -> "Model":
        return _Straightened(self)

    @property
    def complete(self) -> "Model":
        """The same model with no part deferred."""
        return self

    def describe(self, x: Iterable[Any], t: float | None = None) -> str:
        """A place, and perhaps a time, for a message."""
        place = [f"{name} = {value:.6g}" for name, value in zip(self.states, x, strict=True)][:_STATES_SHOWN]
        return ", ".join(place if t is None else [f"{self.time} = {t:.4g}", *place])

    @property
    def name_and_source(self) -> tuple[str, str]:
        if self.source is None:
            raise SymbsdeError(
                f"the source of {self.name!r} is needed to send it to another process; import its .py"
            )
        return self.name, self.source

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_source, self.name_and_source


class _Straightened(Model):
    def __init__(self, model: Model) -> None:
        self._model, code = model, model.code.straightened
        assert code
        may_jump = len(code.structure.mapped_states) > len(model.code.structure.mapped_states)
        added = dict.fromkeys(STRETCH_TABLES * may_jump, {"knots": [0], "values": [0]})
        super().__init__(
            {**model.declaration, "parameters": model.declaration["parameters"] | added}, code, None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._model, "straightened")


def _from_source(name: str, source: str) -> Model:
    model: Model = import_source(name, source)._solver.model
    return model
