"""Which methods suit a problem, and in what order to try them."""

import math

from symbsde.errors import OptionError
from symbsde.grid.choice import GRID, LINES_METHOD, MONOTONE_METHOD, PAPER, method_for
from symbsde.interface.structure import MAX_GRID_DIMENSION, Reduction
from symbsde.methods import spectral
from symbsde.methods.characteristics import CHARACTERISTICS, has_no_noise
from symbsde.methods.paths import COLE_HOPF, EXPECTATION, PATHS, minding_the_tail
from symbsde.methods.regression import REGRESSION
from symbsde.methods.riccati import RICCATI
from symbsde.solve.method import Method, Trial
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

SPARSE, PROJECTION = map(minding_the_tail, (spectral.SPARSE, spectral.PROJECTION))
METHODS = {
    method.name: method
    for method in (GRID, PAPER, SPARSE, PROJECTION, PATHS, MONOTONE_METHOD, LINES_METHOD, REGRESSION)
}
_REDUCED = {Reduction.RICCATI: RICCATI, Reduction.COLE_HOPF: COLE_HOPF, Reduction.EXPECTATION: EXPECTATION}

_GRID_ALONE = 3  # states, up to which nothing is faster
_SPARSE_WORTH_TRYING = 10  # states
# From this many states a sparse grid pays only for a tolerance that sampling cannot reach.
_SPARSE_IS_DEAR, _SAMPLING_REACHES = 8, 1e-3

# The rates are the best that each method shows (empirical).
_GRID_ON_TRIAL = GRID._replace(trial=Trial(patience=2.0, rate=1.0))
_SPARSE_ON_TRIAL = SPARSE._replace(trial=Trial(patience=1.0, rate=2.0))
_PROJECTION_ON_TRIAL = PROJECTION._replace(trial=Trial(patience=1.5, rate=0.6))
_PROJECTION_FIRST = PROJECTION._replace(trial=Trial(patience=5.0, rate=0.6))  # enough for a first estimate
_GRID_AGAIN = GRID._replace(trial=Trial(patience=math.inf))


def suitable_methods(problem: Problem, options: Options) -> list[Method]:
    wanted = _automatic(problem, options) if options.method == "auto" else [METHODS[options.method]]
    # The paper's scheme is of first order, so it serves only for what no other method takes.
    usable = [method for method in wanted if method is not PAPER and not method.lacks(problem, options)]
    usable = usable or [method for method in wanted if not method.lacks(problem, options)]
    if not usable:
        causes = {f"the {m.name} method cannot take {m.lacks(problem, options)}": None for m in wanted}
        hint = "leave that out" if options.method == "auto" else "leave that out, or use method='auto'"
        raise OptionError(f"{'; '.join(causes)}; {hint}")
    return usable


def _automatic(problem: Problem, options: Options) -> list[Method]:
    is_local = not (problem.model.components or problem.model.code.jumps)
    if not is_local and problem.d > LINES_METHOD.most_states:
        return [REGRESSION]
    if not is_local or problem.stationary or problem.circles or not problem.structure.semilinear:
        return [method_for(problem)]
    if options.steps is not None:
        return [GRID, PAPER] if problem.d <= _GRID_ALONE else [GRID, PROJECTION, PATHS, PAPER]
    if has_no_noise(problem) and not CHARACTERISTICS.lacks(problem, options):
        return [CHARACTERISTICS, GRID]
    if problem.d < _GRID_ALONE:
        return [GRID, PAPER]
    structure = problem.structure
    proved = {r: _REDUCED[r] for r in structure.reductions if not _REDUCED[r].lacks(problem, options)}
    expectation = [proved.pop(Reduction.EXPECTATION)] if Reduction.EXPECTATION in proved else []
    reduction = list(proved.values())
    if problem.d == _GRID_ALONE and not reduction:
        return [GRID, PAPER]
    if problem.d == _GRID_ALONE:
        return [_GRID_ON_TRIAL, *reduction, _GRID_AGAIN]
    smooth = structure.smooth_terminal and structure.smooth_equation and problem.d <= _SPARSE_WORTH_TRYING
    if problem.d <= MAX_GRID_DIMENSION:
        return [*reduction, *[SPARSE] * smooth, GRID, PROJECTION, PATHS, PAPER]
    # The projection's coordinates follow a Gaussian law, and its polynomials a driver of linear growth.
    gaussian = structure.constant_coefficients and not structure.nonlinear_in_z
    sampling = [_PROJECTION_FIRST, PATHS] if gaussian else [PATHS, _PROJECTION_ON_TRIAL]
    # Polynomials take most of the variance out of a smooth payoff, but cost more than they gain on a kink.
    place = int(gaussian and structure.smooth_terminal)
    sampling[place:place] = expectation
    sparse = [_SPARSE_ON_TRIAL] * smooth
    if problem.d < _SPARSE_IS_DEAR or options.rtol < _SAMPLING_REACHES:
        return [GRID, *reduction, *sparse, *sampling]
    return [GRID, *reduction, *sampling, *sparse]
