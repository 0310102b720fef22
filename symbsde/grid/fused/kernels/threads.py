"""How threads share a step, and how a grid too large for the cache is swept. Neither changes a bit."""

from symbsde.grid.fused.kernels.active_region import list_faces
from symbsde.grid.fused.kernels.records import SharedRun, Worker
from symbsde.interface.kernels import HALO
from symbsde.jit.intrinsics import acquire, at, call, release
from symbsde.jit.kernel import numba_kernel

# SharedRun.counters holds a flag that abandons the run, and then each thread's count of meetings.
ABANDON = 0  # the index of the flag
CACHE_LINE = 16  # entries between two counts, so that no two share a cache line
_SPINS = 2000  # about a sweep of a small grid; after that, waiting gives up the processor


@numba_kernel
def meet(run: SharedRun, worker: Worker) -> None:
    """Wait for the other threads."""
    mine = at(run.counters, (worker.number + 1) * CACHE_LINE)
    reached = mine[0] + 1
    release(mine, reached)
    for other in range(run.threads):
        spins = 0
        while acquire(at(run.counters, (other + 1) * CACHE_LINE)) < reached:
            spins += 1
            if spins > _SPINS:
                if acquire(at(run.counters, ABANDON)):
                    worker.abandoned = 1
                    return
                call(run.pause, (spins,))


@numba_kernel
def next_wave(run: SharedRun, worker: Worker, piece: int) -> None:
    """Set the stage and the rows of one of the 2 * waves + 1 pieces of a two-stage step.

    The second stage follows the first down a thread's rows, a halo behind, while they are still in the
    cache. The last piece, once the threads have met, is the seam with the next thread's rows.
    """
    rows, first, end, waves = worker.sweep[0].box[0], worker.first_row, worker.end_row, worker.waves
    inner_first = first + HALO * (first > worker.active[0].low)
    inner_end = end - HALO * (end < worker.active[0].high)
    wave, stage = piece >> 1, piece & 1
    if wave == waves:
        stage, rows.low, rows.high = 1, inner_end, 2 * end - inner_end
    else:
        rows.low = first + (end - first) * wave // waves - HALO * stage
        rows.high = first + (end - first) * (wave + 1) // waves - HALO * stage
        if stage and wave == 0:
            rows.low = inner_first
        if stage and wave == waves - 1:
            rows.high = inner_end
    worker.stage = stage
    list_faces(run, worker, worker.active, rows.low, rows.high)
