"""Hand batches of points to workers, and carry on when one of them dies."""

import collections
import contextlib
import dataclasses
import itertools
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from symbsde.jit.cache import working_clock
from symbsde.machine import cores, memory
from symbsde.solve.budget import default_bytes, is_watched, progress_bar
from symbsde.sweeps.design import Point
from symbsde.sweeps.job import Job, Result
from symbsde.sweeps.pools import OwnPool, Pool, may_start_processes, users_pool

_BATCH_SECONDS = 0.25  # long beside the cost of sending a batch, short enough to share work evenly
_WORTH_A_POOL = 1.5  # seconds of work, below which starting processes would not pay
_TIMED = 0.05  # seconds: less says too little of what a point costs
_LARGEST_BATCH = 1000  # points, in case the first were much cheaper than the rest
_ATTEMPTS = 3

Batch = list[tuple[int, Point]]
Results = Iterator[tuple[int, Result]]


def run(
    job: Job, points: Iterable[tuple[int, Point]], count: int, executor: Any, progress: bool | None
) -> Generator[tuple[int, Result], None, None]:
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
        yield from _Dispatcher(job, points, count, users_pool(executor)).results()
        return
    # The first points run here: they compile for all the workers, and show whether any are needed.
    spent = 0.0
    for done, (number, point) in enumerate(points, 1):
        started = working_clock()
        (result,) = job([point])
        spent += working_clock() - started
        yield number, result
        worth_it = count - done > 1 and spent > _TIMED and spent / done * (count - done) > _WORTH_A_POOL
        if worth_it and (workers := min(cores(), count - done)) > 1 and may_start_processes():
            yield from _on_own_pool(job, points, count - done, workers, spent / done)


def _on_own_pool(
    job: Job, points: Iterator[tuple[int, Point]], count: int, workers: int, seconds_each: float
) -> Results:
    """The workers share the memory. A point that needs more than its share is solved here afterwards."""
    share, unanswered, large = memory() / 2 / workers, {}, []
    is_shared = job.options.get("max_bytes") is None and share < default_bytes()
    theirs = dataclasses.replace(job, options={**job.options, "max_bytes": share}) if is_shared else job

    def remembered() -> Iterator[tuple[int, Point]]:
        for number, point in points:
            unanswered[number] = point
            yield number, point

    with contextlib.closing(OwnPool(workers)) as pool:
        for number, result in _Dispatcher(theirs, remembered(), count, pool, seconds_each).results():
            point = unanswered.pop(number)
            if is_shared and "max_bytes" in result.failure:
                large.append((number, point))
            else:
                yield number, result
    yield from ((number, job([point])[0]) for number, point in large)


class _Dispatcher:
    def __init__(
        self, job: Job, points: Iterator[tuple[int, Point]], count: int, pool: Pool,
        seconds_each: float = _BATCH_SECONDS,
    ) -> None:  # fmt: skip
        self._job, self._points, self._unsent, self._pool = job.for_workers(), points, count, pool
        self._seconds_each = seconds_each
        self._running: dict[Future, tuple[Batch, int]] = {}
        self._again: collections.deque[tuple[Batch, int]] = collections.deque()
        self._refusal = ""  # why the executor takes no more work

    def results(self) -> Results:
        """If the executor ends early, what is done is kept, and the rest is recorded as failed."""
        workers, counted = self._pool.workers(), time.monotonic()
        try:
            while self._running or ((self._unsent or self._again) and not self._refusal):
                if time.monotonic() > counted + 2:  # a cluster may grow
                    workers, counted = self._pool.workers(), time.monotonic()
                self._submit(workers)
                wait(self._running, timeout=0.5, return_when=FIRST_COMPLETED)
                for future in [future for future in self._running if future.done()]:
                    yield from self._collect(future, *self._running.pop(future))
                if self._pool.is_closed():
                    self._refusal = "its client has closed"
                    self._again.extend(self._running.values())
                    self._running.clear()
        finally:
            for future in self._running:
                future.cancel()
        failure = Result(failure=f"the executor takes no more work ({self._refusal})")
        for number, _ in itertools.chain(*(batch for batch, _ in self._again), self._points):
            yield number, failure

    def _submit(self, workers: int) -> None:
        while len(self._running) < 2 * workers and (self._again or self._unsent) and not self._refusal:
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
                size = min(_BATCH_SECONDS / self._seconds_each, self._unsent / (2 * workers), _LARGEST_BATCH)
                batch, attempt = list(itertools.islice(self._points, max(int(size), 1))), 1
                self._unsent -= len(batch)
            try:
                self._running[self._pool.submit(self._job, [point for _, point in batch])] = batch, attempt
            except Exception as error:  # each kind of executor has its own
                self._refusal = str(error) or type(error).__name__
                self._again.append((batch, attempt))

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
