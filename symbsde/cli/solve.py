"""symbsde solve"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from symbsde.cli import common
from symbsde.errors import OptionError

if TYPE_CHECKING:
    from symbsde.results.solution import Solution


def solve(
    file: common.File,
    model: common.ModelName = None,
    settings: common.Settings = None,
    rtol: common.Rtol = 1e-4,
    atol: common.Atol = None,
    method: common.Method = "auto",
    steps: Annotated[
        int | None, typer.Option(help="Make one run on this many steps, with no error estimate.")
    ] = None,
    max_seconds: common.MaxSeconds = 60,
    sensitivities: common.Sensitivities = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    plot: common.Plot = None,
) -> None:
    """Solve a model, and print Y0, Z0 and the error."""
    from symbsde.interface.form import MOST_STATES
    from symbsde.interface.structure import MAX_GRID_DIMENSION

    common.check_image(plot)
    _compile_while_deriving()
    solver = common.load_solver(file, model)
    loaded = solver._solver.model
    most = MOST_STATES if loaded.components else MAX_GRID_DIMENSION
    on_a_grid = loaded.d <= most and method in ("auto", "grid", "paper", "monotone", "lines")
    region = "auto" if plot and on_a_grid else None  # other methods draw sample paths
    try:
        solution = solver.solve(
            **common.read_settings(solver, settings), rtol=rtol, atol=atol, method=method, steps=steps,
            max_seconds=max_seconds, sensitivities=sensitivities, region=region,
        )  # fmt: skip
    except OptionError as error:  # the user asked for a picture, and knows nothing of a region
        raise OptionError(str(error).replace("cannot take a region", "cannot take --plot")) from None
    print(_json(solution) if as_json else solution)
    if plot:
        solution.plot(plot)
        common.note(f"wrote {plot}")


def _compile_while_deriving() -> None:
    """On the very first run, another core can make most models' kernels while sympy loads."""
    from symbsde.grid.fused.kernels.smoothing import evaluate
    from symbsde.grid.fused.rules.rule import LOOP_KERNELS
    from symbsde.jit.ahead import compile_ahead
    from symbsde.machine import cores

    if cores() > 1:
        compile_ahead(evaluate, *LOOP_KERNELS)


def _json(solution: "Solution") -> str:
    import json

    import numpy as np

    names = (
        "y0",
        "z0",
        "error",
        "gradient0",
        "hessian0",
        "method",
        "steps",
        "node_updates",
        "seconds",
        "sensitivities",
    )

    def finite(errors: Any) -> Any:
        return None if errors is None else np.where(np.isfinite(errors), errors, np.array(None)).tolist()

    fields = {name: getattr(solution, name) for name in names}
    fields["sensitivity_errors"] = {
        name: finite(error) for name, error in solution.sensitivity_errors.items()
    }
    may_be_unknown = ("hessian0", "z0_error", "theta0", "gradient0_error", "hessian0_error", "theta0_error")
    fields |= {name: finite(getattr(solution, name)) for name in may_be_unknown}
    parts = solution.error_parts
    fields["error_parts"] = parts and {name: finite(part) for name, part in parts.items()}
    fields["levels"] = [level._asdict() | {"y0": finite(level.y0)} for level in solution.levels]
    if components := solution._problem.model.components:
        fields["components"] = components
    return json.dumps(fields, default=lambda array: array.tolist())
