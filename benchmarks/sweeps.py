"""Ten thousand one-dimensional solves: a bare loop, a sweep on one worker, and sweeps on all the cores."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from distributed import Client, LocalCluster

import symbsde
from benchmarks.timing import table
from generated import two_rates
from symbsde.machine import cores

VARY = {"K": np.linspace(80, 120, 100), "s": np.linspace(0.1, 0.5, 100)}


def _bare_loop() -> list[float]:
    return [two_rates.solve({"K": strike, "s": vol}).y0 for strike in VARY["K"] for vol in VARY["s"]]


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def _on_one_process() -> float:
    with ProcessPoolExecutor(1) as executor:
        return _seconds(lambda: symbsde.sweep(two_rates, VARY, executor))


def _on_dask(workers: int) -> float:
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        symbsde.sweep(two_rates, {"K": range(90, 110)}, client)
        return _seconds(lambda: symbsde.sweep(two_rates, VARY, client))


def main() -> None:
    symbsde.sweep(two_rates, {"K": [100]})
    works = {
        "bare loop": lambda: _seconds(_bare_loop),
        "one worker process": _on_one_process,
        "Dask, one worker": lambda: _on_dask(1),
        f"default, {cores()} cores": lambda: _seconds(lambda: symbsde.sweep(two_rates, VARY)),
        f"Dask, {cores()} workers": lambda: _on_dask(cores()),
    }
    rounds = [{name: work() for name, work in works.items()} for _ in range(2)]
    best = {name: min(found[name] for found in rounds) for name in works}
    rows = [
        [name, f"{seconds:.1f} s", f"{best['bare loop'] / seconds:.2f}x"] for name, seconds in best.items()
    ]
    table(["10,000 solves", "time", "speed beside the loop"], rows)


if __name__ == "__main__":
    main()
