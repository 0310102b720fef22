"""A look at the far tail from paths that no fit steers, for any method that samples X."""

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
_SAMPLED = 1 << 15  # points: as many as the projection's first answer has
_FAR_IN_Z = 10.0  # deviations: about how far out such a value lies, and so how fast it changes with the start
_FOLLOWED = 10**7  # points: a sample of so many ends 4.8 deviations out, as the nodes of a high degree do
# Data that grow faster than this power between a far box and one twice as wide are taken for an exponential.
_MOST_DEGREE, _FAR, _FAR_LOGARITHM = 8, 100.0, 10.0  # that box, in deviations and sizes; and in a logarithm


def untilted_ends(forward: Forward, budget: Budget) -> tuple[Array, Array]:
    """Their w, and their ridges."""
    times = partition(forward.problem, fewest_doublings(forward))
    fit = Fitter(forward, budget).constant(Basis(forward, 0), times)
    walker = Walker(forward, fit, times)
    end = np.hstack(
        [
            walker.walk(normals(_BATCH, len(times) - 1, forward.m, Stream.PROBE, k)).end
            for k in range(_BATCHES)
        ]
    )
    return end, ridges_at(forward, fit, end)


def _may_outgrow_the_tail(forward: Forward) -> bool:
    """Whether the noise varies with w, which may make the tail heavy, and the data grow as exp(w) does."""
    if forward.additive_noise:
        return False
    problem, functions = forward.problem, forward.problem.functions
    reach = _FAR * (np.linalg.norm(forward.start_diffusion, axis=1) * problem.T**0.5 + np.abs(forward.start))
    reach[list(problem.structure.logarithmic)] = _FAR_LOGARITHM

    def bounds(multiple: float) -> list[Interval]:
        ends = (forward.coordinates.declared(forward.start + side * multiple * reach) for side in (-1, 1))
        at = Interval(0.0, problem.T), list(map(Interval, *ends)), np.float64(1.0), np.zeros(problem.m)
        found = (
            functions.terminal.entries(np.float64(problem.T), *at[1:]),
            functions.driver.entries(*at),
            functions.driver_dy.entries(*at),
        )
        return [Interval.of(entries.get((), 0.0)) for entries in found]

    x = forward.coordinates.declared(forward.start[:, None] + np.outer(reach, [0.0, 1.0]))
    noise = functions.diffusion(np.float64(problem.T / 2), x) * forward.coordinates.derivatives(x)[0][:, None]
    if np.allclose(noise[..., 0], noise[..., 1], atol=0.0):
        return False
    (*near, near_rate), (*far, far_rate) = bounds(1), bounds(2)
    grows = any(
        not b.magnitude <= 2**_MOST_DEGREE * a.magnitude < np.inf for a, b in zip(near, far, strict=True)
    )
    return bool(grows or far_rate.high > max(near_rate.high, 0.0))


def beyond_the_polynomials(problem: Problem, budget: Budget) -> float:
    """What a heavy tail, such as a square root's, may hold so far out that no series is fitted there."""
    forward = Forward(problem)
    if not _may_outgrow_the_tail(forward):
        return 0.0
    return Tails(forward, *untilted_ends(forward, budget), 1.0, 0.0).beyond(_FOLLOWED)


def steered_far(problem: Problem, budget: Budget) -> float:
    """What the driver may fetch from beyond a sample of X's own law."""
    forward = Forward(problem)
    end, ridges = untilted_ends(forward, budget)
    tails = Tails(forward, end, ridges, 1.0, 0.0)
    by_a_kink = tails.beyond(_SAMPLED) if tails.moved > COVERED else 0.0
    return by_a_kink + (
        FarModes(forward, end, ridges).missed(end) if problem.structure.nonlinear_in_z else 0.0
    )


def widened(estimate: Estimate, problem: Problem, far: float) -> Estimate:
    """With the error of a value so far out, in Y0 and in its derivatives."""
    hessian_error = worked_out(estimate.hessian_error)
    assert estimate.z_error is not None and estimate.gradient_error is not None and hessian_error is not None
    forward, by_z = Forward(problem), _FAR_IN_Z / problem.T**0.5
    # Across the noise, a series' own errors are far larger already.
    weights = by_z * np.linalg.norm(np.linalg.pinv(forward.start_diffusion), axis=0)
    by_gradient, by_hessian = forward.declared_errors(weights, np.outer(weights, weights))
    return estimate._replace(
        error=estimate.error + far,
        z_error=estimate.z_error + by_z * far,
        gradient_error=estimate.gradient_error + by_gradient * far,
        hessian_error=hessian_error + by_hessian * far,
    )
