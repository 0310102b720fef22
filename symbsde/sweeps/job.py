"""What a worker is sent, and what it sends back. It needs neither sympy nor the user's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symbsde.errors import OptionError, SymbsdeError, unknown_name
from symbsde.interface.model import Model
from symbsde.methods.choice import suitable_methods
from symbsde.solve.arguments import parameter_name
from symbsde.solve.options import read_options
from symbsde.solve.problem import Problem
from symbsde.solver import Solver
from symbsde.sweeps.design import Point, target_of


@dataclass(frozen=True)
class Result:
    """A failed point has its reason, and NaN for its numbers."""

    y0: float = np.nan
    error: float = np.nan
    z0: tuple[float, ...] = ()
    sensitivities: tuple[float, ...] = ()
    seconds: float = 0.0
    failure: str = ""


@dataclass(frozen=True)
class Job:
    model: Model  # pickled as its generated source
    names: tuple[str, ...]
    params: Mapping[str, float]
    options: Mapping[str, Any]
    sensitivities: tuple[str, ...] = field(default=())

    def __call__(self, points: Sequence[Point]) -> list[Result]:
        solver = Solver(self.model)
        targets = [target_of(self.model, name) for name in self.names]
        return [self._solve(solver, targets, point) for point in points]

    def _solve(self, solver: Solver, targets: list[tuple[str, int]], point: Point) -> Result:
        params, options, start = dict(self.params), dict(self.options), {}
        for name, (kind, axis), value in zip(self.names, targets, point, strict=True):
            if kind == "parameter":
                params[name] = value
            elif kind == "T":
                options["T"] = value
            else:
                start[axis] = value
        try:
            if start:
                usual: Any = options.get("x0")
                if len(start) < self.model.d:
                    usual = Problem(self.model, params, usual, options.get("T")).x0
                options["x0"] = [start[i] if i in start else usual[i] for i in range(self.model.d)]
            found = solver.solve(params, **options)
        except (SymbsdeError, MemoryError) as error:
            return Result(failure=f"{type(error).__name__}: {error}")
        error_estimate = np.nan if found.error is None else found.error
        slopes = tuple(found.sensitivities.values())
        return Result(found.y0, error_estimate, tuple(found.z0.tolist()), slopes, found.seconds)


def make_job(
    model: Model, names: tuple[str, ...], params: Mapping[Any, float] | None, options: Mapping[str, Any]
) -> Job:
    """Options that would fail at every point are refused here, once."""
    defaults = dict(Solver.solve.__kwdefaults__ or {})
    for name in options:
        if name not in defaults:
            raise OptionError(unknown_name("option", name, defaults))
    if options.get("region") is not None:
        raise OptionError("a sweep keeps only the start; leave region out")
    # Points run side by side, so each takes one thread, and the sweep shows the progress.
    options = {"threads": 1, **options, "progress": False}
    given = defaults | options
    with np.errstate(all="ignore"):
        problem = Problem(model, params, given.pop("x0"), given.pop("T"))
        checked = read_options(problem, **given)
        suitable_methods(problem, checked)
    fixed = {parameter_name(model, key): float(value) for key, value in (params or {}).items()}
    return Job(model, names, fixed, options | {"sensitivities": checked.sensitivities}, checked.sensitivities)
