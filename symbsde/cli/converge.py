"""symbsde converge"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from symbsde.cli import common
from symbsde.errors import InstabilityError, OptionError, SymbsdeError, ToleranceError

if TYPE_CHECKING:
    from symbsde.cli.convergence_tables import Reference
    from symbsde.results.solution import Solution

_USUAL_STEPS = [10, 20, 40, 80, 160, 320]
_REFERENCE_RTOL, _REFERENCE_SECONDS = 1e-8, 5.0  # of the solve that errors are measured from


def converge(
    file: common.File,
    model: common.ModelName = None,
    settings: common.Settings = None,
    rtol: common.Rtol = 1e-4,
    atol: common.Atol = None,
    method: Annotated[
        str,
        typer.Option(
            help="As for solve.  [default: auto; on given steps, paper if it applies]", show_default=False
        ),
    ] = "",
    steps: Annotated[
        str | None,
        typer.Option(metavar="N,N,...", help="Make a run on each of these numbers of steps, and no other."),
    ] = None,
    max_seconds: common.MaxSeconds = 60,
    exact: Annotated[
        str | None,
        typer.Option(
            metavar="Y0", help="The true Y0, with commas between components.  [default: from a solve]"
        ),
    ] = None,
    plot: common.Plot = None,
) -> None:
    """Tabulate a solve's levels, or runs on given steps, with their errors and the observed order."""
    from symbsde.cli.convergence_tables import draw_study, print_study, study_of_levels, study_of_runs
    from symbsde.results.figures import drawing
    from symbsde.solve.arguments import whole_number
    from symbsde.solve.options import MAX_STEPS

    common.check_image(plot)
    given = [] if steps is None else common.numbers(steps, "--steps")
    counts = sorted({whole_number(count, "--steps", MAX_STEPS) for count in given})
    solver = common.load_solver(file, model)
    keywords = common.read_settings(solver, settings) | {"max_seconds": max_seconds}
    true_y0 = None if exact is None else _true_y0(solver, exact)
    has_paper = _paper_applies(solver, keywords)
    solution, runs = None, []
    # The paper's scheme is of first order, and would take long to meet a tolerance.
    if not counts and not (has_paper and method == "paper"):
        solution = _solved(solver, keywords | {"rtol": rtol, "atol": atol, "method": method or "auto"})
    if counts or (has_paper and method in ("", "paper", "grid")):
        options = keywords | {"method": method or ("paper" if has_paper else "auto")}
        runs = _on_given_steps(solver, options, counts or _USUAL_STEPS)
    reference = true_y0 or _reference(solver, keywords, solution)
    studies = [study_of_levels(solution, reference)] if solution else []
    studies += [study_of_runs(runs, reference)] if runs else []
    for study in studies:
        print_study(study)
    if plot:
        with drawing(plot) as figure:
            draw_study(figure, studies[-1])
        common.note(f"wrote {plot}")


def _true_y0(solver: Any, text: str) -> "Reference":
    import numpy as np

    from symbsde.cli.convergence_tables import Reference
    from symbsde.solve.arguments import finite_number

    values = [finite_number(value, "--exact") for value in common.numbers(text, "--exact")]
    if len(values) != (count := solver._solver.model.n):
        raise OptionError(
            f"--exact has {len(values)} numbers, but Y0 has {count}; give one for each component"
        )
    return Reference(np.array(values), np.zeros(count))


def _paper_applies(solver: Any, keywords: dict[str, Any]) -> bool:
    from symbsde.grid.choice import PAPER
    from symbsde.solve.problem import Problem

    model = solver._solver.model
    if not model.code.paper:
        return False
    problem = Problem(model, keywords["params"], keywords.get("x0"), keywords.get("T"))
    return bool(problem.T) and problem.d <= PAPER.most_states and PAPER.takes.issuperset(problem.needs)


def _solved(solver: Any, options: dict[str, Any]) -> "Solution":
    """A solve that stops short of its tolerance still has its levels to show."""
    solution: Solution
    try:
        solution = solver.solve(**options)
    except ToleranceError as error:
        if error.solution is None:
            raise
        common.note(str(error).partition(". The best so far")[0])
        solution = error.solution
    if not solution.levels:
        raise SymbsdeError("Y0 is given exactly, so there are no levels; move the start, or lengthen T")
    return solution


def _on_given_steps(solver: Any, options: dict[str, Any], counts: list[int]) -> list["Solution"]:
    runs = []
    for count in counts:
        try:
            runs.append(solver.solve(**options, steps=count))
        except (InstabilityError, ToleranceError) as error:
            common.note(f"n = {count}: {error}")
    if not runs:
        raise SymbsdeError("no run gave an answer; try more steps")
    return runs


def _reference(solver: Any, keywords: dict[str, Any], solved: "Solution | None") -> "Reference":
    """Return the better of a short solve to a tight tolerance, and the one that was made already."""
    import numpy as np

    from symbsde.cli.convergence_tables import Reference

    try:
        tight = solver.solve(**keywords | {"rtol": _REFERENCE_RTOL, "max_seconds": _REFERENCE_SECONDS})
    except ToleranceError as error:
        tight = error.solution
    if not (tight or solved):
        raise OptionError("no reference value could be computed in time; give one with --exact")
    best = min(filter(None, [tight, solved]), key=lambda solution: np.max(solution.error))
    common.note(f"errors are measured from y0 = {best._headline}")
    return Reference(np.ravel(best.y0), np.ravel(best.error))
