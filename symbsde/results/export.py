"""A solution on an even grid, for xarray."""

from typing import Any

import numpy as np

from symbsde.errors import import_extra
from symbsde.interface.model import Model
from symbsde.results.readable import Readable, Sampler
from symbsde.solve.arguments import whole_number
from symbsde.solve.features.obstacles import Obstacles
from symbsde.solve.problem import Problem

_POINTS = {1: 101, 2: 41, 3: 17, 4: 9}


def claim_name(name: str, taken: list[str]) -> str:
    """A user's name for an axis, moved aside if it clashes with one of ours. It joins `taken`."""
    while name in taken:
        name += "_"
    taken.append(name)
    return name


def component_axis(model: Model) -> tuple[list[str], dict[str, Any]]:
    """A system's dimension, and its coordinate."""
    labels = {"component": ("component", model.components)} if model.components else {}
    return list(labels), labels


def solution_dataset(solution: Readable, problem: Problem, times: int, points: int | None) -> Any:
    xarray, model = import_extra("xarray", "xarray"), problem.model
    each, labels = component_axis(model)
    variables: dict[str, Any] = {
        "y0": (each, solution.y0),
        "error": (each, np.nan if solution.error is None else solution.error),
        "z0": ([*each, "noise"], solution.z0),
    }
    attributes = {"model": model.name, "method": solution.method, "steps": solution.steps}
    if solution.region is None:
        return xarray.Dataset(variables, labels, attributes)
    count = (
        _POINTS[problem.d]
        if points is None
        else whole_number(points, "points", round(1e7 ** (1 / problem.d)))
    )
    t = np.linspace(0.0, problem.T, whole_number(times, "times", 10**8 // count**problem.d))
    axes = [np.linspace(low, high, count) for low, high in solution.region]
    x = axes[0] if problem.d == 1 else np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    taken = [*variables, *each, "noise", "y", "y_error", "z", "z_error", "exercised"]
    names = [claim_name(name, taken) for name in (model.time, *model.states)]
    at = t.reshape(-1, *[1] * problem.d), x
    sampler = Sampler(solution)
    found, of_y, of_z = sampler.at(*at), [*names, *each], [*names, *each, "noise"]
    variables |= {"y": (of_y, found.y), "y_error": (of_y, found.y_error)}
    variables |= {"z": (of_z, found.z), "z_error": (of_z, found.z_error)}
    if problem.feature(Obstacles):
        variables["exercised"] = (of_y, sampler.exercised(*at))
    return xarray.Dataset(variables, dict(zip(names, [t, *axes], strict=True)) | labels, attributes)
