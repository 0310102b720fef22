"""What `symbsde converge` prints and draws: errors against the effort, and the orders that they show.

Between two rows, the observed order is log(e1 / e2) / log(n2 / n1), for errors e and efforts n.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from symbsde.interface.functions import Array
from symbsde.results.solution import Solution

_ON_A_GRID = ("grid", "paper", "monotone", "lines")
_BOUNDS = ("max|u|", "max|du|", "max|d2u|", "max|d3u|")
_LEAST_DRAWN = 1e-17  # a logarithmic axis has no 0


class Reference(NamedTuple):
    """What errors are measured from, by component."""

    y0: Array
    error: Array  # a row's error that is no greater is known only by a bound, and shows no order


class Study(NamedTuple):
    title: str
    components: Sequence[str]  # empty for a single Y
    effort_name: str
    efforts: Sequence[float]  # by row: what the orders are measured against
    y0: Array  # (component, row)
    reference: Reference
    before: dict[str, list[str]]  # columns that go before y0, by heading
    after: dict[str, list[str]]  # and after the order
    bounds: Array | None = None  # (derivative, row)

    @property
    def errors(self) -> Array:
        return np.asarray(np.abs(self.y0 - self.reference.y0[:, None]))


def study_of_levels(solution: Solution, reference: Reference) -> Study:
    """Return the solve's own refinement study."""
    model, (sizes, steps, values, seconds) = solution._problem.model, zip(*solution.levels, strict=True)
    if len(set(sizes)) == 1:
        effort_name, efforts = "steps", list(steps)
    elif solution.method in _ON_A_GRID:
        effort_name, efforts = "nodes along an axis", [size ** (1 / model.d) for size in sizes]
    else:
        effort_name, efforts = "size", list(sizes)
    return Study(
        f"Levels of {model.name}, {solution.method} method",
        model.components,
        effort_name,
        efforts,
        np.reshape(values, (len(values), -1)).T,
        reference,
        {"size": [str(size or "-") for size in sizes], "steps": list(map(str, steps))},
        {"seconds": [f"{each:.2g}" for each in seconds]},
    )


def study_of_runs(runs: Sequence[Solution], reference: Reference) -> Study:
    """Return the study of runs on given steps, with the bounds on u's derivatives if the method has them."""
    model, steps = runs[0]._problem.model, [run.steps for run in runs]
    bounds = (
        None if runs[0].derivative_bounds is None else np.array([run.derivative_bounds for run in runs]).T
    )
    columns = () if bounds is None else zip(_BOUNDS, bounds, strict=True)
    return Study(
        f"Runs of {model.name} on n steps, {runs[0].method} method",
        model.components,
        "steps",
        steps,
        np.reshape([run.y0 for run in runs], (len(runs), -1)).T,
        reference,
        {"n": list(map(str, steps))},
        {heading: [f"{bound:.4g}" for bound in column] for heading, column in columns},
        bounds,
    )


def print_study(study: Study) -> None:
    """Print a table for each component."""
    from rich.console import Console
    from rich.table import Column, Table

    for k, errors in enumerate(study.errors.tolist()):
        doubt = float(study.reference.error[k])
        own = {
            "y0": [f"{y0:.10g}" for y0 in study.y0[k]],
            "error": [f"<{error + doubt:.2e}" if error < doubt else f"{error:.2e}" for error in errors],
            "order": _orders(study.efforts, errors, doubt),
        }
        columns = study.before | own | study.after
        table = Table(*(Column(heading, justify="right") for heading in columns), box=None)
        for row in zip(*columns.values(), strict=True):
            table.add_row(*row)
        whose = f", component {study.components[k]}" if study.components else ""
        print(f"{study.title}{whose}; the order is in the {study.effort_name}")
        Console(width=120).print(table)


def _orders(efforts: Sequence[float], errors: Sequence[float], doubt: float) -> list[str]:
    orders = [""]
    for n1, n2, e1, e2 in zip(efforts, efforts[1:], errors, errors[1:], strict=False):
        is_shown = 0 < n1 < n2 and doubt < e1 < math.inf and doubt < e2 < math.inf
        orders.append(f"{math.log(e1 / e2) / math.log(n2 / n1):.2f}" if is_shown else "")
    return orders


def draw_study(figure: Any, study: Study) -> None:
    figure.set_size_inches(10, 4)
    efforts, errors = np.maximum(study.efforts, 1), np.maximum(study.errors, _LEAST_DRAWN)
    of_errors, *others = figure.subplots(1, 1 + (study.bounds is not None), squeeze=False)[0]
    for label, own in zip(study.components or ["error"], errors, strict=True):
        of_errors.loglog(efforts, own, "o-", label=label)
    for order, style in ((1, "--"), (2, ":")):
        guide = errors[:, 0].max() * (efforts[0] / efforts) ** order
        of_errors.loglog(efforts, guide, style, color="grey", label=f"order {order}")
    of_errors.set(xlabel=study.effort_name, title="Error of Y0")
    of_errors.legend(frameon=False)
    if study.bounds is not None:
        (of_bounds,) = others
        for k, bounds in enumerate(study.bounds):
            of_bounds.loglog(efforts, np.maximum(bounds, _LEAST_DRAWN), "o-", label=f"k = {k}")
        of_bounds.set(xlabel=study.effort_name, title="Largest k-th derivative of u")
        of_bounds.legend(frameon=False)
    figure.suptitle(study.title, parse_math=False)
