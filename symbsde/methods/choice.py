"""Which methods suit a problem, and in what order to try them."""

from symbsde.errors import OptionError
from symbsde.methods.characteristics import CHARACTERISTICS, has_no_noise
from symbsde.methods.grid import GRID
from symbsde.methods.paper import PAPER
from symbsde.methods.paths import COLE_HOPF, PATHS
from symbsde.methods.spectral import PROJECTION, SPARSE
from symbsde.solve.method import Method
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

METHODS = {method.name: method for method in (GRID, PAPER, SPARSE, PROJECTION, PATHS, COLE_HOPF)}

_GRID_ALONE = 3  # states, up to which nothing is faster
_SPARSE_WORTH_TRYING = 10  # states
# From this many states a sparse grid pays only for a tolerance that sampling cannot reach.
_SPARSE_IS_DEAR, _SAMPLING_REACHES = 8, 1e-3


def suitable_methods(problem: Problem, options: Options) -> list[Method]:
    wanted = _automatic(problem, options) if options.method == "auto" else [METHODS[options.method]]
    usable = [method for method in wanted if method.lacks(problem, options) is None]
    if not usable:
        causes = "; ".join(f"the {m.name} method cannot take {m.lacks(problem, options)}" for m in wanted)
        hint = "leave that out" if options.method == "auto" else "leave that out, or use method='auto'"
        raise OptionError(f"{causes}; {hint}")
    # The paper's scheme is of first order, so it serves only for what no other method takes.
    return [method for method in usable if method is not PAPER] or usable


def _automatic(problem: Problem, options: Options) -> list[Method]:
    if options.steps is None and has_no_noise(problem) and not CHARACTERISTICS.lacks(problem, options):
        return [CHARACTERISTICS, GRID]
    if problem.d <= _GRID_ALONE:
        return [GRID, PAPER]
    smooth = problem.structure.smooth_terminal and problem.structure.smooth_equation
    if not smooth or problem.d > _SPARSE_WORTH_TRYING or options.steps is not None:
        return [GRID, PROJECTION, PAPER]
    if problem.d < _SPARSE_IS_DEAR or options.rtol < _SAMPLING_REACHES:
        return [SPARSE, GRID, PROJECTION, PAPER]
    return [GRID, PROJECTION, SPARSE, PAPER]
