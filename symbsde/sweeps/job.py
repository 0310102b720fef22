"""What a worker is sent, and what it sends back. It needs neither sympy nor the user's files."""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from symbsde.errors import OptionError, SymbsdeError, unknown_name
from symbsde.interface.model import Model
from symbsde.interface.table import Table
from symbsde.labels import by_state, refuse_dates
from symbsde.methods.choice import suitable_methods
from symbsde.solve.arguments import given_parameters
from symbsde.solve.namesakes import refuse_shared_names
from symbsde.solve.options import read_options
from symbsde.solve.problem import Problem, given_start
from symbsde.solver import Solver
from symbsde.storage import canonical_text, digest
from symbsde.sweeps.design import Design, Point
from symbsde.sweeps.targets import HORIZON, Target, refuse_usual_words, targets

_LIMITS = ("max_seconds", "max_bytes", "threads", "progress")  # options that do not change an answer
_WAYS = ("method", "steps", "zeta", "truncation", "coordinates")  # options that may choose other kernels


@dataclass(frozen=True)
class Result:
    """A failed point has its reason, and no numbers. Each tuple has one component's after another's."""

    y0: tuple[float, ...] = ()
    error: tuple[float, ...] = ()
    z0: tuple[float, ...] = ()
    sensitivities: tuple[float, ...] = ()
    sensitivity_errors: tuple[float, ...] = ()
    seconds: float = 0.0
    failure: str = ""


@dataclass(frozen=True)
class Job:
    model: Model  # pickled as its generated source
    names: tuple[str, ...]
    params: Mapping[str, Any]
    options: Mapping[str, Any]
    sensitivities: tuple[str, ...] = field(default=())  # their labels, with one for each value of a table

    def __call__(self, points: Sequence[Point]) -> list[Result]:
        solver, known = Solver(self.model), targets(self.model)
        varied, fixed = [known[name] for name in self.names], self.fixed()
        return [self._solve(solver, fixed | dict(zip(varied, point, strict=True))) for point in points]

    @functools.cached_property
    def description(self) -> str:
        """All that decides a point's result, as canonical data."""
        known = targets(self.model)
        varied = {known[name] for name in self.names}
        fixed = {
            json.dumps(target): value._as_data() if isinstance(value, Table) else float(value)
            for target, value in self.fixed().items()
            if target not in varied
        }
        ignored = (*_LIMITS, "T", "x0")  # the last two are among the fixed values
        options = {
            name: value for name, value in self.options.items() if value is not None and name not in ignored
        }
        data = {
            "model": self.model.declaration,
            "varied": sorted(self.names),
            "fixed": fixed,
            "options": options,
        }
        return canonical_text("sweep 3", data)

    @property
    def digest(self) -> str:
        return "r" + digest(self.description)[:10]

    def for_workers(self) -> "Job":
        """A worker never loads sympy. So unless the solves are default ones, it is sent all of the code."""
        defaults, known = Solver.solve.__kwdefaults__ or {}, targets(self.model)
        is_default = all(
            np.array_equal(self.options.get(name, defaults[name]), defaults[name]) for name in _WAYS
        )
        horizon = self.fixed().get(HORIZON)
        if self.model.declaration.get("stationary"):
            is_default &= horizon in (None, math.inf) and HORIZON not in map(known.get, self.names)
        else:
            is_default &= horizon != math.inf
        return self if is_default and not self.sensitivities else replace(self, model=self.model.complete)

    def fixed(self) -> dict[Target, float]:
        known, T, x0 = targets(self.model), self.options.get("T"), self.options.get("x0")
        fixed = {known[name]: value for name, value in self.params.items()}
        fixed.update({} if T is None else {HORIZON: T})
        fixed.update({} if x0 is None else given_start(self.model, x0).items())
        return fixed

    def overridden(self) -> list[str]:
        """The names that are both varied and fixed. A whole x0 may still be there for the other states."""
        known, fixed = targets(self.model), self.fixed().keys()
        others = set(range(self.model.d)) - {known[name] for name in self.names}
        if others and not isinstance(self.options.get("x0"), dict | None):
            return [name for name in self.names if known[name] in fixed and not isinstance(known[name], int)]
        return [name for name in self.names if known[name] in fixed]

    def _solve(self, solver: Solver, values: dict[Target, float]) -> Result:
        params = {name: value for name, value in values.items() if isinstance(name, str)}
        start = {self.model.states[axis]: value for axis, value in values.items() if isinstance(axis, int)}
        options = {**self.options, "T": values.get(HORIZON), "x0": start or None}
        try:
            found = solver.solve(params, **options)
        except (SymbsdeError, MemoryError) as error:
            return Result(failure=f"{type(error).__name__}: {error}")
        error_estimate = np.nan if found.error is None else found.error
        n = self.model.n
        slopes, slope_errors = (
            np.hstack([np.reshape(value, (n, -1)) for value in by_name.values()]) if by_name else ()
            for by_name in (found.sensitivities, found.sensitivity_errors or {})
        )
        y0, errors, z0, flat, flat_errors = (
            tuple(np.ravel(part).tolist())
            for part in (found.y0, error_estimate, found.z0, slopes, slope_errors)
        )
        return Result(y0, errors, z0, flat, flat_errors, found.seconds)


def make_job(
    model: Model, design: Design, params: Mapping[Any, Any] | None, options: Mapping[str, Any]
) -> Job:
    """Options that would fail at every point are refused here, once."""
    names, defaults = design.names, dict(Solver.solve.__kwdefaults__ or {})
    for name in options:
        if name not in defaults:
            raise OptionError(unknown_name("option", name, defaults))
    if options.get("region") is not None:
        raise OptionError("a sweep keeps only the start; leave region out")
    if varied := [name for name in names if name in model.tables]:
        raise OptionError(
            f"{varied[0]!r} is a table, which a sweep holds fixed; to vary its level, add a parameter to it "
            "in the model"
        )
    refuse_shared_names(model, names)
    # Points run side by side, so each takes one thread, and the sweep shows the progress.
    options = {"threads": 1, **options, "progress": False}
    given = defaults | options
    with np.errstate(all="ignore"):
        problem = Problem(model, params, given.pop("x0"), given.pop("T"))
        checked = read_options(problem, **given)
        suitable_methods(problem, checked)
    fixed = given_parameters(model, params)
    if (pairs := by_state(options.get("x0"), model.states, "x0", OptionError)) is not None:  # as plain data
        options["x0"] = {model.states[axis]: float(pairs[axis]) for axis in sorted(pairs)}
    options["sensitivities"] = tuple(dict.fromkeys(variation.name for variation in checked.sensitivities))
    job = Job(model, names, fixed, options, tuple(variation.label for variation in checked.sensitivities))
    known = targets(model)
    refuse_usual_words(
        model,
        [(column.name, column.values) for column in design.carried],
        {*job.fixed(), *map(known.__getitem__, names)},
    )
    for name, values in zip(names, design.values, strict=True):
        if known[name] == HORIZON:
            refuse_dates(values, "the horizon", OptionError, np.inf if design.is_product else problem.horizon)
    return job
