"""What the far tail of X may add to Y0, for the methods that read the model under X's own law.

The paths method tilts its paths by the drift sigma df/dz, and `tails` and `far_modes` bound what lies beyond
them. Here the same bounds are taken from paths without that drift, which need no fit.
"""

import numpy as np

from symbsde.interface.functions import Array
from symbsde.interface.intervals import Interval
from symbsde.interface.paths import LANES
from symbsde.methods.paths.basis import Basis
from symbsde.methods.paths.far_modes import FarModes
from symbsde.methods.paths.fit import Fitter
from symbsde.methods.paths.forward import Forward
from symbsde.methods.paths.partition import fewest_doublings, partition
from symbsde.methods.paths.remainder import COVERED
from symbsde.methods.paths.tails import Tails
from symbsde.methods.paths.walker import Stream, Walker, normals, ridges_at
from symbsde.solve.budget import Budget
from symbsde.solve.method import Estimate, worked_out
from symbsde.solve.problem import Problem

_BATCH, _BATCHES = 2 * LANES, 8
_NORMALS_AT_ONCE = 1 << 18  # small batches are walked together, since setting out costs as much as walking
_FIRST_SAMPLE = 1 << 15  # points: as many as the projection's first answer has
# A sample of so many points ends 4.8 deviations out, as the nodes of a high degree do.
_SAMPLE_AS_WIDE_AS_NODES = 10**7
# A value in the far tail lies about so many deviations out. So its worth changes by that many times itself
# when the start moves by one deviation.
_TAIL_DISTANCE = 10.0

# Data are taken to be exponential if they grow faster than this power from a large box to one twice as wide.
_MOST_DEGREE = 8
_BOX_RADIUS = 100.0  # of the first box, in units of a state's deviation plus its size
_BOX_RADIUS_OF_A_LOGARITHM = 10.0  # likewise where w is a logarithm, in units of w


def untilted_sample(forward: Forward, budget: Budget) -> tuple[Array, Array]:
    """The working coordinates at T of paths under X's own law, and the basis's ridges there."""
    times = partition(forward.problem, fewest_doublings(forward))
    fit = Fitter(forward, budget).constant(Basis(forward, 0), times)
    walker, steps = Walker(forward, fit, times), len(times) - 1
    at_once = max(_NORMALS_AT_ONCE // (_BATCH * steps * forward.m), 1)
    ends = []
    for first in range(0, _BATCHES, at_once):
        batches = range(first, min(first + at_once, _BATCHES))
        noise = np.concatenate([normals(_BATCH, steps, forward.m, Stream.PROBE, k) for k in batches])
        ends.append(walker.walk(noise).end)
    end = np.hstack(ends)
    return end, ridges_at(forward, fit, end)


def _may_grow_as_fast_as_the_tail_falls(forward: Forward) -> bool:
    """Whether the noise varies with w, which may make the tail heavy, and the data grow as exp(w) does."""
    if forward.additive_noise:
        return False
    problem, functions = forward.problem, forward.problem.functions
    reach = _BOX_RADIUS * (
        np.linalg.norm(forward.start_diffusion, axis=1) * problem.T**0.5 + np.abs(forward.start)
    )
    reach[list(problem.structure.logarithmic)] = _BOX_RADIUS_OF_A_LOGARITHM

    def bounds(multiple: float) -> list[Interval]:
        """Of the terminal value, the driver and df/dy, on this multiple of the first box."""
        ends = (forward.coordinates.declared(forward.start + side * multiple * reach) for side in (-1, 1))
        at = Interval(0.0, problem.T), list(map(Interval, *ends)), np.float64(1.0), np.zeros(problem.m)
        found = (
            functions.terminal.entries(np.float64(problem.T), *at[1:]),
            functions.driver.entries(*at),
            functions.driver_dy.entries(*at),
        )
        return [Interval.of(entries.get((), 0.0)) for entries in found]

    # A noise that varies with time alone leaves the law normal.
    x = forward.coordinates.declared(forward.start[:, None] + np.outer(reach, [0.0, 1.0]))
    noise = functions.diffusion(np.float64(problem.T / 2), x) * forward.coordinates.derivatives(x)[0][:, None]
    if np.allclose(noise[..., 0], noise[..., 1], atol=0.0):
        return False
    (*near, near_rate), (*far, far_rate) = bounds(1), bounds(2)
    grows = any(
        not b.magnitude <= 2**_MOST_DEGREE * a.magnitude < np.inf for a, b in zip(near, far, strict=True)
    )
    # A rate df/dy that rises without bound is exponential growth too.
    return bool(grows or far_rate.high > max(near_rate.high, 0.0))


def error_from_a_heavy_tail(problem: Problem, budget: Budget) -> float:
    """What a heavy tail, such as a square root's, may hold so far out that no series is fitted there."""
    forward = Forward(problem)
    if not _may_grow_as_fast_as_the_tail_falls(forward):
        return 0.0
    return Tails(forward, *untilted_sample(forward, budget), discount=1.0, strength=0.0).beyond(
        _SAMPLE_AS_WIDE_AS_NODES
    )


def error_from_the_drivers_drift(problem: Problem, budget: Budget) -> float:
    """What the drift sigma df/dz may bring into Y0 from places that a sample of X's own law misses."""
    forward = Forward(problem)
    end, ridges = untilted_sample(forward, budget)
    tails = Tails(forward, end, ridges, discount=1.0, strength=0.0)
    by_a_kink = tails.beyond(_FIRST_SAMPLE) if tails.moved > COVERED else 0.0
    return by_a_kink + (
        FarModes(forward, end, ridges).missed(end) if problem.structure.nonlinear_in_z else 0.0
    )


def with_tail_error(estimate: Estimate, problem: Problem, far: float) -> Estimate:
    """The estimate with the error `far` added to that of Y0, and in proportion to its derivatives'."""
    hessian_error = worked_out(estimate.hessian_error)
    assert estimate.z_error is not None and estimate.gradient_error is not None and hessian_error is not None
    forward, by_z = Forward(problem), _TAIL_DISTANCE / problem.T**0.5
    # In a direction without noise, a series' own errors are far larger already.
    weights = by_z * np.linalg.norm(np.linalg.pinv(forward.start_diffusion), axis=0)
    by_gradient, by_hessian = forward.declared_errors(weights, np.outer(weights, weights))
    return estimate.with_error_part("rare outcomes", far)._replace(
        z_error=estimate.z_error + by_z * far,
        gradient_error=estimate.gradient_error + by_gradient * far,
        hessian_error=hessian_error + by_hessian * far,
    )
