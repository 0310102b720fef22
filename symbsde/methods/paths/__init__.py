"""Methods for many states that sample the law of X. docs/methods.md has the mathematics.

`paths` connects short-term expansions on simulated paths. In reading order:

    forward, partition   the model in tables for `kernels`, and the times
    walker               paths whose drift is tilted by the driver, linearised at a fit
    pathwise             what the linearised equation pays on each path
    basis, fit           the next fit, by regression backwards in time
    answer, means        Y0 and Z0 from fresh paths
    start, curvature     the gradient and the Hessian from them
    error                their error; `remainder` and `tails` give the parts that the paths do not show
    far_modes            peaks of a quadratic driver's weight that the paths do not find
    untilted             the same checks of the far tail, for the sparse grid and the projection
    refinement           what to improve next, and when to give up
    one_run              a run on given steps, and paths for a picture

`expectation` and `cole_hopf` take the models that reduce to one `gaussian` integral.
The latter samples it from a `proposal`.
"""

import math
from collections.abc import Iterator

from symbsde.interface.deferred import Outdated
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.fronts import refuse_far_fronts
from symbsde.solve.method import Estimate, Method, SamplePaths, Trial
from symbsde.solve.needs import Need
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem


# Each is imported on first use, since SciPy takes longer to load than a grid takes to solve.
def _paths(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.paths import one_run, refinement

    if options.steps is None:
        refuse_far_fronts(problem)
    estimates = refinement.path_estimates if options.steps is None else one_run.on_given_steps
    yield from (estimate.overruled(problem, options) for estimate in estimates(problem, options, budget))


def minding_the_tail(method: Method) -> Method:
    """A method that follows X's own law, with the error of what a heavy tail or the driver adds beyond it."""

    def estimates(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
        from symbsde.methods.paths.tails import OUT_OF_REACH
        from symbsde.methods.paths.untilted import (
            error_from_a_heavy_tail,
            error_from_the_drivers_drift,
            with_tail_error,
        )

        if options.steps is None:
            refuse_far_fronts(problem)
        steers = problem.structure.driver_uses_z and not problem.structure.linear and options.steps is None
        far = error_from_the_drivers_drift(problem, budget) if steers and problem.model.code.paths else 0.0
        if options.steps is None and problem.model.code.paths:
            far += error_from_a_heavy_tail(problem, budget)
        if far == math.inf:
            raise GiveUp(OUT_OF_REACH)
        for found in method.estimates(problem, options, budget):
            yield with_tail_error(found, problem, far) if far else found

    return method._replace(estimates=estimates)


def sample_paths(problem: Problem, options: Options) -> SamplePaths:
    from symbsde.methods.paths import one_run

    try:
        return one_run.sample_paths(problem, options)
    except Outdated:  # the solve itself did not need the code for paths
        again = Problem(problem.model.complete, problem.params, *problem.arguments)
        return one_run.sample_paths(again, options)


def _cole_hopf(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.paths import cole_hopf, gaussian

    yield from gaussian.sobol_estimates(cole_hopf.ColeHopf(problem, budget), budget)


def _expectation(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    from symbsde.methods.paths import expectation, gaussian

    yield from gaussian.sobol_estimates(expectation.Expectation(problem), budget)


_BY_ITSELF = Trial(patience=math.inf)  # each sees for itself when the tolerance is out of reach
PATHS = Method(
    "paths", math.inf, takes=frozenset([Need.OBSTACLE, Need.STEPS]), estimates=_paths, trial=_BY_ITSELF
)
COLE_HOPF = Method("cole-hopf", math.inf, takes=frozenset(), estimates=_cole_hopf, trial=_BY_ITSELF)
EXPECTATION = COLE_HOPF._replace(name="expectation", estimates=_expectation)
