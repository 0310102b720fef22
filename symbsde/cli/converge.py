"""symbsde converge"""

import math
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from symbsde.cli import common
from symbsde.errors import InstabilityError, OptionError, SymbsdeError, ToleranceError


@dataclass(frozen=True)
class _Row:
    steps: int
    y0: float
    error: float
    bounds: list[float]


def converge(
    file: common.File,
    model: common.ModelName = None,
    settings: common.Settings = None,
    method: Annotated[
        str,
        typer.Option(
            help="paper, grid, sparse, projection or paths.  [default: the first that suits]",
            show_default=False,
        ),
    ] = "",
    steps: Annotated[
        str, typer.Option(metavar="N,N,...", help="The numbers of steps to try.")
    ] = "10,20,40,80,160,320",
    exact: Annotated[
        float | None, typer.Option(help="The true Y0.  [default: from a solve to a tight tolerance]")
    ] = None,
    plot: common.Plot = None,
) -> None:
    """Tabulate the error, its observed order and the derivative bounds against the number of steps."""
    from symbsde.solve.arguments import finite_number, whole_number
    from symbsde.solve.options import MAX_STEPS

    common.check_image(plot)
    counts = sorted({whole_number(count, "--steps", MAX_STEPS) for count in common.numbers(steps, "--steps")})
    solver = common.load_solver(file, model)
    keywords = common.read_settings(solver, settings)
    method = method or ("paper" if solver._solver.model.code.paper else "auto")
    solutions = []
    for count in counts:
        try:
            solutions.append(solver.solve(**keywords, method=method, steps=count))
        except (InstabilityError, ToleranceError) as error:
            common.note(f"n = {count}: {error}")
    if not solutions:
        raise SymbsdeError("no run gave an answer; try more steps")
    exact = _reference(solver, keywords) if exact is None else finite_number(exact, "--exact")
    rows = [
        _Row(
            found.steps,
            found.y0,
            abs(found.y0 - exact),
            [] if found.derivative_bounds is None else list(found.derivative_bounds),
        )
        for found in solutions
    ]
    _print_table(rows)
    if plot:
        from symbsde.results.figures import drawing

        with drawing(plot) as figure:
            _draw(figure, rows, f"{solver._solver.model.name}, {solutions[0].method} method")
        common.note(f"wrote {plot}")


def _reference(solver: Any, keywords: dict[str, Any]) -> float:
    try:
        solution = solver.solve(**keywords, rtol=1e-8, max_seconds=5)
    except ToleranceError as error:
        solution = error.solution
    if solution is None:
        raise OptionError("no reference value could be computed in time; give one with --exact")
    common.note(f"errors are measured from y0 = {solution._headline}")
    return float(solution.y0)


def _print_table(rows: list[_Row]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    headings = [
        "n",
        "y0",
        "error",
        "order",
        *["max|u|", "max|du|", "max|d2u|", "max|d3u|"][: len(rows[0].bounds)],
    ]
    table = Table(*(Column(heading, justify="right") for heading in headings), box=None)
    for before, row in zip([None, *rows], rows, strict=False):
        order = ""
        if before and before.error and row.error and row.steps > before.steps:
            order = f"{math.log(before.error / row.error) / math.log(row.steps / before.steps):.2f}"
        table.add_row(
            str(row.steps), f"{row.y0:.10g}", f"{row.error:.2e}", order, *(f"{b:.4g}" for b in row.bounds)
        )
    Console(width=120).print(table)


def _draw(figure: Any, rows: list[_Row], title: str) -> None:
    figure.set_size_inches(10, 4)
    steps = [row.steps for row in rows]
    errors, *others = figure.subplots(1, 1 + bool(rows[0].bounds), squeeze=False)[0]
    errors.loglog(steps, [max(row.error, 1e-17) for row in rows], "o-", label="error")
    for order, style in ((1, "--"), (2, ":")):
        guide = [max(rows[0].error, 1e-17) * (steps[0] / n) ** order for n in steps]
        errors.loglog(steps, guide, style, color="grey", label=f"order {order}")
    errors.set(xlabel="steps n", title="Error of Y0")
    errors.legend(frameon=False)
    for bounds in others:
        for k in range(4):
            bounds.loglog(steps, [max(row.bounds[k], 1e-17) for row in rows], "o-", label=f"k = {k}")
        bounds.set(xlabel="steps n", title="Largest k-th derivative of u")
        bounds.legend(frameon=False)
    figure.suptitle(title, parse_math=False)
