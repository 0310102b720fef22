"""The refinement study: run ever finer levels of one scheme, and yield an estimate after each."""

import math
from collections.abc import Iterator

from symbsde.grid.error.richardson import KEPT
from symbsde.grid.estimate import Estimator, without_an_error
from symbsde.grid.failure import Failure, Replanned
from symbsde.grid.level import Level, OwnLevel
from symbsde.grid.scheme import Outlook, Scheme
from symbsde.solve.budget import Budget, GiveUp
from symbsde.solve.extrapolation import MIN_LEVELS
from symbsde.solve.method import Estimate

# An estimate that is sure to miss the tolerance serves only as a refusal's best solution. It is left out
# while the work so far is below both of these limits, since the next level will then run.
_CHEAP_WORK = 0.05  # seconds
_CHEAP_SHARE = 0.01  # of max_seconds
_NEAR_ROUNDING = 30.0  # an error within this multiple of the rounding errors cannot fall further (empirical)
_FAR_LARGER = 1e3  # an error that is this many times another is taken to have another cause
_SWAMPED = 1e-6  # of Y0: greater rounding errors must come from values of u that are far larger than Y0


def progress(scheme: Scheme, budget: Budget) -> Iterator[Estimate | Outlook]:
    """Yield an outlook before each level, and any estimate after it. A new plan begins the study again."""
    while True:
        try:
            if scheme.options.steps is None:
                yield from _refine(scheme, budget)
            else:
                yield without_an_error(scheme, scheme.run_on_given_steps())
            return
        except Failure as failure:
            scheme.recover(failure)
        except Replanned:
            continue


def _refine(scheme: Scheme[OwnLevel], budget: Budget) -> Iterator[Estimate | Outlook]:
    """Run the levels of one plan. The caller stops asking for more once an estimate meets the tolerance."""
    options, levels, estimator, excess = scheme.options, list[OwnLevel](), Estimator(scheme), math.nan
    cheap = 0.0 if options.max_bytes else min(_CHEAP_WORK, _CHEAP_SHARE * options.max_seconds)
    while outlook := scheme.outlook(levels, excess):
        yield outlook
        if levels:
            levels[-1].release()
        if len(levels) >= KEPT:
            levels[-KEPT].slices = []
        levels.append(scheme.run(outlook.resolution, levels))
        if len(levels) < MIN_LEVELS or not (convergence := scheme.convergence(levels)):
            continue

        estimator.extrapolate(levels, convergence)
        scheme.check_the_domain(levels, estimator.errors)
        if not estimator.is_bounded:
            continue
        is_the_last = _has_only_noise_left(estimator)
        if estimator.may_meet_the_tolerance or budget.work >= cheap or is_the_last:
            yield estimator.estimate()
        if is_the_last:
            raise _noise_is_left(estimator, levels[-1])
        excess = estimator.excess


def _has_only_noise_left(estimator: Estimator) -> bool:
    """Return whether finer levels cannot help some component that misses its tolerance.

    Noise is rounding plus what Newton's method leaves. Finer levels have more rounding. But Newton's method
    may converge once they resolve the solution, so noise that is above the tolerance ends the study only when
    the other errors are not far larger.
    """
    return any(
        tolerance
        < error
        < (_FAR_LARGER * own.noise if own.noise > tolerance else _NEAR_ROUNDING * own.rounding)
        for own, error, tolerance in zip(
            estimator.latest, estimator.errors, estimator.tolerances, strict=True
        )
    )


def _noise_is_left(estimator: Estimator, level: Level) -> GiveUp:
    """Return the refusal that names the noise of the component whose noise is worst."""
    shares = [
        own.noise / (most or 1.0) for own, most in zip(estimator.latest, estimator.tolerances, strict=True)
    ]
    k = shares.index(max(shares))
    own, greatest = level.at_the_start[k], level.greatest(k)
    if own.unsettled > _FAR_LARGER * own.rounding:
        return GiveUp(
            "Newton's method does not settle to the tolerance, as happens if the solution is far steeper "
            "somewhere than the nodes can follow; loosen rtol, or smooth or cap the data"
        )
    if own.rounding > _SWAMPED * abs(own.values.value) and _SWAMPED * greatest > abs(own.values.value):
        return GiveUp(
            f"u reaches {greatest:.1g} far out, where a heavy tail still gives X weight, and the errors made "
            "there swamp Y0; take the logarithm of the state as the state, or cap the data with Min"
        )
    return GiveUp("rounding errors are as large as what remains; loosen rtol or raise atol")
