"""symbsde.sweep: many solves, gathered in an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from symbsde.errors import OptionError, import_extra
from symbsde.results.export import unused
from symbsde.sweeps import dispatch
from symbsde.sweeps.design import read_design
from symbsde.sweeps.job import make_job


def sweep(
    solver: Any, vary: Any, executor: Any = None, *, params: Mapping[Any, float] | None = None, **options: Any
) -> Any:
    """Solve a generated module at many points, and return an xarray Dataset.

    vary: a dict of lists, for their product with one dimension each; or a list of dicts (or a data frame),
        for one dimension "row". Its names are parameters, "T", and "x0" or "x0.<state>".
    executor: a concurrent.futures executor or a Dask Client; by default, this machine's cores.
    params, options: as for `solve`, and the same at every point.

    The Dataset holds y0, error, z0, any sensitivity, seconds, and failure: empty text, or why the
    point's numbers are NaN.
    """
    if not hasattr(solver, "_solver"):
        raise OptionError(
            f"sweep takes a generated module, or symbsde.compile(model), not {type(solver).__name__}"
        )
    xarray, model = import_extra("xarray", "xarray"), solver._solver.model
    design = read_design(model, vary)
    job = make_job(model, design.names, params, options)
    # What each variable has beyond the swept dimensions.
    inner = {"y0": {}, "error": {}, "z0": {"noise": model.m}, "seconds": {}}
    if job.sensitivities:
        inner["sensitivities"] = {"parameter": len(job.sensitivities)}
    arrays = {name: np.full((design.size, *sizes.values()), np.nan) for name, sizes in inner.items()}
    failures = np.full(design.size, "", dtype=object)
    for number, result in dispatch.run(
        job, enumerate(design.points()), design.size, executor, options.get("progress")
    ):
        failures[number] = result.failure
        for name in () if result.failure else arrays:
            arrays[name][number] = getattr(result, name)

    taken = [*inner, "failure", "noise", "parameter", "row"]
    names = [unused(name, taken) for name in design.names]
    dimensions = names if design.is_product else ["row"]
    coordinates: dict[str, Any] = {
        name: (name if design.is_product else "row", list(values))
        for name, values in zip(names, design.values, strict=True)
    }
    if job.sensitivities:
        coordinates["parameter"] = ("parameter", list(job.sensitivities))
    variables = {
        name: ([*dimensions, *inner[name]], array.reshape(design.shape + array.shape[1:]))
        for name, array in arrays.items()
    }
    variables["failure"] = (dimensions, failures.reshape(design.shape))
    return xarray.Dataset(variables, coordinates, {"model": model.name})
