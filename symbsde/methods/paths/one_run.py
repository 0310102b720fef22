"""Uses of one fit that need no error estimate."""

import math
from collections.abc import Iterator

import numpy as np

from symbsde.errors import SymbsdeError
from symbsde.interface.functions import Array
from symbsde.interface.paths import LANES
from symbsde.methods.paths.basis import Basis
from symbsde.methods.paths.fit import Diverged, Fitter
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.kernels.records import LINEARISED_AT
from symbsde.methods.paths.partition import fewest_doublings, partition
from symbsde.methods.paths.pathwise import Pathwise
from symbsde.methods.paths.start import Start
from symbsde.methods.paths.walker import Fit, Stream, Walker, normals
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.method import Estimate, SamplePaths
from symbsde.solve.options import Options
from symbsde.solve.problem import Problem

_FITTED, _BATCH, _BATCHES = 2048, 4 * LANES, 64


def _fit(forward: Forward, times: Array, budget: Budget) -> Fit:
    try:
        return Fitter(forward, budget).fit(Basis(forward, 0), times, _FITTED)
    except Diverged:
        raise GiveUp("the paths diverged; take more steps") from None


def on_given_steps(problem: Problem, options: Options, budget: Budget) -> Iterator[Estimate]:
    assert options.steps is not None
    problem.check_driver()
    forward, times = Forward(problem), problem.schedule.with_stops(options.steps)
    fit = _fit(forward, times, budget)
    walker, paid, first = Walker(forward, fit, times), list[Array](), list[Array]()
    for batch in range(_BATCHES):
        budget.tick(batch / _BATCHES)
        noise = normals(_BATCH, len(times) - 1, problem.m, Stream.ANSWER, batch)
        walked = walker.walk(noise)
        paid.append(Pathwise(walked).played)
        first.extend(noise[:, 0].copy())
    start, y = Start(forward, fit, walked.end, budget), float(np.mean(paid))
    z = start.z + (np.hstack(first) * (np.hstack(paid) - y)).mean(axis=1) / math.sqrt(times[1])
    found = forward.declared(y, start.gradient(z), np.zeros((problem.d, problem.d)))
    yield Estimate("paths", len(times) - 1, found, None, theta=math.nan, has_hessian=False)
    # The caller asks for another only if that one was not finite.
    raise GiveUp("the paths diverged; take more steps")


@np.errstate(all="ignore")
def sample_paths(problem: Problem, options: Options) -> SamplePaths:
    """With the drift that the driver gives them, since a fit holds only where those go."""
    try:
        forward = Forward(problem)
        times = partition(problem, max(fewest_doublings(forward), 1))
        fit = _fit(forward, times, Budget(options._replace(max_seconds=math.inf, progress=False)))
    except GiveUp as stop:
        raise SymbsdeError(f"there are no sample paths to draw: {stop}") from None
    walked = Walker(forward, fit, times).walk(
        normals(LANES, len(times) - 1, problem.m, Stream.ANSWER), keeps=True
    )
    x = forward.coordinates.declared(walked.w.swapaxes(0, 1)).swapaxes(0, 1)
    y = np.vstack([walked.noted[LINEARISED_AT, :-1], walked.terminal])
    alive = np.arange(len(times))[:, None] <= Pathwise(walked).on_all_dates.when + np.zeros(LANES)
    return SamplePaths(times, x, y, walked.z, alive)
