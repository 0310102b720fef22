"""The workers that a sweep may use: the user's executor or Dask client, or processes of its own."""

import contextlib
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from symbsde.errors import OptionError
from symbsde.machine import cores


class Pool:
    """Any concurrent.futures executor."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, task: Callable[..., Any], argument: Any) -> Future:
        future: Future = self._executor.submit(task, argument)
        return future

    def workers(self) -> int:
        return getattr(self._executor, "_max_workers", cores())

    def is_closed(self) -> bool:
        """Whether work that was accepted will never be reported."""
        return False


class _DaskPool(Pool):
    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client = client

    def workers(self) -> int:
        with contextlib.suppress(Exception):  # it may be closing, which `is_closed` will tell
            return max(sum(self._client.nthreads().values()), 1)
        return 1

    def is_closed(self) -> bool:
        return self._client.status in ("closing", "closed")


def users_pool(executor: Any) -> Pool:
    if hasattr(executor, "get_executor"):
        return _DaskPool(executor)
    if not hasattr(executor, "submit"):
        raise OptionError(f"executor is {executor!r}; give a concurrent.futures executor or a Dask Client")
    return Pool(executor)


def may_start_processes() -> bool:
    """Another pool's worker may be forbidden to, and its neighbours have the other cores."""
    return multiprocessing.parent_process() is None and not multiprocessing.current_process().daemon


class OwnPool(Pool):
    """Fresh interpreters that do not run the user's script again. loky's shared executor is the user's."""

    def __init__(self, workers: int) -> None:
        super().__init__(None)
        self._workers, self._can_start = workers, True

    def workers(self) -> int:
        return self._workers

    def submit(self, task: Callable[..., Any], argument: Any) -> Future:
        while self._can_start:
            fresh = self._executor is None
            try:
                self._executor = self._executor or self._start()
                return super().submit(task, argument)
            except (OSError, RuntimeError, MemoryError) as error:  # a worker died, or none can be had
                self._can_start = isinstance(error, BrokenExecutor) and not fresh
                self.close()
        future: Future = Future()
        future.set_result(task(argument))
        return future

    def _start(self) -> Any:
        import loky

        (trial := threading.Thread()).start()  # loky would find that there are none only after its processes
        trial.join()
        single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        return loky.ProcessPoolExecutor(
            self._workers, initializer=_end_with, initargs=(os.getpid(),), env=single
        )

    def close(self) -> None:
        executor, self._executor = self._executor, None
        if executor is not None:
            with contextlib.suppress(RuntimeError):  # its own thread may never have started
                executor.shutdown(kill_workers=True)


def _end_with(parent: int) -> None:
    """A parent that is terminated or killed has no chance to stop its workers."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
