"""symbsde.sweep: many solves, gathered in an xarray Dataset."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from symbsde.errors import OptionError, import_extra
from symbsde.results.export import claim_name, component_axis
from symbsde.sweeps import dispatch
from symbsde.sweeps.design import assumptions, read_design
from symbsde.sweeps.job import make_job


def sweep(
    solver: Any, vary: Any, executor: Any = None, *, params: Mapping[Any, Any] | None = None, **options: Any
) -> Any:
    """Solve a generated module at many points, and return an xarray Dataset.

    vary: a dict of lists, for their product with one dimension each; or a list of dicts (or a data frame),
        for one dimension "row". Its names are parameters, "T", and "x0" or "x0.<state>".
        A table's other columns, and a frame's index, become coordinates along "row".
    executor: a concurrent.futures executor or a Dask Client; by default, this machine's cores.
    params, options: as for `solve`, and the same at every point.

    The Dataset holds y0, error, z0, any sensitivities and sensitivity_errors, seconds, and failure: empty
    text, or why the point's numbers are NaN. If points fail there is a warning. A system's results have a
    dimension "component" too.
    """
    if not hasattr(solver, "_solver"):
        raise OptionError(
            f"sweep takes a generated module, or symbsde.compile(model), not {type(solver).__name__}"
        )
    xarray, model = import_extra("xarray", "xarray"), solver._solver.model
    design = read_design(model, vary)
    job = make_job(model, design, params, options)
    if overridden := job.overridden():
        warnings.warn(f"{overridden[0]!r} is varied, so its fixed value is not used", stacklevel=2)
    if remarks := "; ".join(assumptions(design)):
        warnings.warn(remarks, stacklevel=2)
    # What each variable has beyond the swept dimensions.
    each, labels = component_axis(model)
    own = dict.fromkeys(each, model.n)
    inner = {"y0": own, "error": own, "z0": own | {"noise": model.m}, "seconds": {}}
    if job.sensitivities:
        inner["sensitivities"] = inner["sensitivity_errors"] = own | {"parameter": len(job.sensitivities)}
    arrays = {name: np.full((design.size, *sizes.values()), np.nan) for name, sizes in inner.items()}
    failures = np.full(design.size, "", dtype=object)
    for number, result in dispatch.run(
        job, design.points(np.arange(design.size)), design.size, executor, options.get("progress")
    ):
        failures[number] = result.failure
        for name in () if result.failure else arrays:
            if np.size(found := getattr(result, name)):  # a run on given steps has no errors
                arrays[name][number] = np.reshape(found, arrays[name].shape[1:])
    if len(reasons := failures[failures != ""]):
        warnings.warn(
            f"{len(reasons):,} of {design.size:,} points failed, and their numbers are NaN; 'failure' has "
            f"each reason. The first: {reasons[0]}",
            stacklevel=2,
        )

    taken = [*inner, *each, "failure", "noise", "parameter", "row"]
    names = [claim_name(name, taken) for name in design.names]
    for name, new in zip(design.names, names, strict=True):
        if name != new:
            warnings.warn(
                f"{name!r} names a result, so the values that were varied are {new!r}", stacklevel=2
            )
    dimensions = names if design.is_product else ["row"]
    coordinates: dict[str, Any] = {
        name: (name if design.is_product else "row", values)
        for name, values in zip(names, design.values, strict=True)
    }
    coordinates |= {
        claim_name(column.name, taken): ("row", _flat(column.values)) for column in design.carried
    }
    if hasattr(vary, "iloc"):
        coordinates["row"] = ("row", vary.index.to_numpy())
        for k, level in enumerate(vary.index.names):
            if level is not None and level not in taken:
                coordinates[claim_name(str(level), taken)] = (
                    "row",
                    vary.index.get_level_values(k).to_numpy(),
                )
    if job.sensitivities:
        coordinates["parameter"] = ("parameter", list(job.sensitivities))
    variables = {
        name: ([*dimensions, *inner[name]], array.reshape(design.shape + array.shape[1:]))
        for name, array in arrays.items()
    }
    variables["failure"] = (dimensions, failures.reshape(design.shape))
    return xarray.Dataset(variables, coordinates | labels, {"model": model.name})


def _flat(values: Any) -> Any:
    """A list as an array of its own objects: numpy would turn numbers among text into text."""
    return np.fromiter(values, object, len(values)) if isinstance(values, list) else values
