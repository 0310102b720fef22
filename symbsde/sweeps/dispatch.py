"""Hand batches of points to workers, and carry on when one of them dies."""

import collections
import contextlib
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from symbsde.errors import OptionError, SymbsdeError
from symbsde.jit.cache import working_clock
from symbsde.solve.budget import is_watched, progress_bar
from symbsde.solve.options import cores
from symbsde.sweeps.design import Point
from symbsde.sweeps.job import Job, Result

_BATCH_SECONDS = 0.25  # long beside the cost of sending a batch, short enough to share work evenly
_WORTH_A_POOL = 1.5  # seconds of work, below which starting processes would not pay
_ATTEMPTS = 3

Batch = list[tuple[int, Point]]
Results = Iterator[tuple[int, Result]]


def run(
    job: Job, points: Iterable[tuple[int, Point]], count: int, executor: Any, progress: bool | None
) -> Results:
    """Each numbered point's result, in the order that they finish."""
    with contextlib.ExitStack() as stack:
        results = stack.enter_context(contextlib.closing(_dispatch(job, iter(points), count, executor)))
        bar, started, shown = None, time.monotonic(), 0.0
        for done, result in enumerate(results, 1):
            yield result
            elapsed = time.monotonic() - started
            if (progress or (progress is None and elapsed > 1 and is_watched())) and elapsed > max(
                shown + 0.1, 1
            ):
                if bar is None:
                    bar = stack.enter_context(progress_bar())
                    bar.add_task(f"{count:,} points", total=count)
                bar.update(bar.task_ids[0], completed=done, refresh=True)
                shown = elapsed


def _dispatch(job: Job, points: Iterator[tuple[int, Point]], count: int, executor: Any) -> Any:
    if executor is not None:
        yield from _Dispatcher(job, points, count, *_users(executor)).results()
        return
    # The first points run here: they compile for all the workers, and show whether any are needed.
    spent = 0.0
    for done, (number, point) in enumerate(points, 1):
        started = working_clock()
        (result,) = job([point])
        spent += working_clock() - started
        yield number, result
        if (
            cores() > 1
            and count - done > 1
            and spent > 0.05
            and spent / done * (count - done) > _WORTH_A_POOL
        ):
            try:
                yield from _Dispatcher(job, points, count - done, _local_pool, cores, spent / done).results()
            except BaseException:
                _local_pool().shutdown(wait=False, kill_workers=True)
                raise


def _local_pool() -> Any:
    """Fresh interpreters that do not run the user's script again; replaced if a worker has died."""
    import loky

    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return loky.get_reusable_executor(cores(), timeout=30, env=single)


def _users(executor: Any) -> tuple[Callable[[], Executor], Callable[[], int]]:
    if hasattr(executor, "get_executor"):  # a Dask client, whose cluster may grow
        pool = executor.get_executor(pure=False)
        return lambda: pool, lambda: max(sum(executor.nthreads().values()), 1)
    if not hasattr(executor, "submit"):
        raise OptionError(f"executor is {executor!r}; give a concurrent.futures executor or a Dask Client")
    return lambda: executor, lambda: getattr(executor, "_max_workers", cores())


class _Dispatcher:
    def __init__(
        self, job: Job, points: Iterator[tuple[int, Point]], count: int,
        pool: Callable[[], Executor], workers: Callable[[], int], seconds_each: float = _BATCH_SECONDS,
    ) -> None:  # fmt: skip
        self._job, self._points, self._unsent, self._pool, self._workers = job, points, count, pool, workers
        self._seconds_each = seconds_each
        self._running: dict[Future, tuple[Batch, int]] = {}
        self._again: collections.deque[tuple[Batch, int]] = collections.deque()

    def results(self) -> Results:
        workers, counted = self._workers(), time.monotonic()
        try:
            while self._unsent or self._running or self._again:
                if time.monotonic() > counted + 2:
                    workers, counted = self._workers(), time.monotonic()
                self._submit(workers)
                for future in wait(self._running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    yield from self._collect(future, *self._running.pop(future))
        finally:
            for future in self._running:
                future.cancel()

    def _submit(self, workers: int) -> None:
        while len(self._running) < 2 * workers and (self._again or self._unsent):
            # A death takes its neighbours' work with it, so a point's last attempt is made alone.
            lonely = [
                attempt == _ATTEMPTS
                for _, attempt in (*self._running.values(), *itertools.islice(self._again, 1))
            ]
            if self._running and any(lonely):
                return
            if self._again:
                batch, attempt = self._again.popleft()
            else:
                size = min(_BATCH_SECONDS / self._seconds_each, self._unsent / (2 * workers), 1000)
                batch, attempt = list(itertools.islice(self._points, max(int(size), 1))), 1
                self._unsent -= len(batch)
            try:
                self._running[self._pool().submit(self._job, [point for _, point in batch])] = batch, attempt
            except (BrokenExecutor, RuntimeError) as error:
                if self._pool is not _local_pool or not self._running:
                    self._abandon(batch, error)
                else:
                    self._again.appendleft((batch, attempt))
                return

    def _abandon(self, batch: Batch, error: BaseException) -> None:
        """The executor takes no more work. What is done is kept, and the rest is recorded as failed."""
        rest = [*batch, *(entry for waiting, _ in self._again for entry in waiting), *self._points]
        self._again.clear()
        self._unsent = 0
        failed: Future = Future()
        failed.set_exception(SymbsdeError(f"the executor takes no more work ({error})"))
        self._running[failed] = rest, _ATTEMPTS

    def _collect(self, future: Future, batch: Batch, attempt: int) -> Results:
        error = RuntimeError("the task was cancelled") if future.cancelled() else future.exception()
        if error is None:
            results = future.result()
            self._seconds_each = max(sum(result.seconds for result in results) / len(results), 1e-4)
            yield from zip((number for number, _ in batch), results, strict=True)
        elif attempt < _ATTEMPTS:
            self._again.extend(([entry], attempt + 1) for entry in batch)
        else:
            failure = Result(failure=f"the worker failed: {type(error).__name__}: {error}")
            yield from ((number, failure) for number, _ in batch)
