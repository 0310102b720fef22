"""Timing that tolerates a noisy machine."""

import platform
import time
from collections.abc import Callable
from pathlib import Path


def best_seconds(work: Callable[[], object], budget: float = 1.0, least: int = 3) -> float:
    """The fastest of several warm calls."""
    work()
    times: list[float] = []
    while len(times) < least or (sum(times) < budget and len(times) < 2000):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def best_of_each(
    works: dict[str, Callable[[], object]], rounds: int = 5, budget: float = 0.3
) -> dict[str, float]:
    """Taken in turn, so that a slow spell of the machine falls on all alike."""
    found = [{name: best_seconds(work, budget, 1) for name, work in works.items()} for _ in range(rounds)]
    return {name: min(times[name] for times in found) for name in works}


def table(heading: list[str], rows: list[list[object]]) -> None:
    for cells in (heading, ["---", *["--:"] * (len(heading) - 1)], *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)


def milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.3g}'):g} ms"


def hardware() -> str:
    import llvmlite.binding as llvm

    from symbsde.machine import cores

    listing = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in listing.read_text().splitlines() if "model name" in line]
        if listing.exists()
        else []
    )
    name = names[0] if names else platform.processor()
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"{name} ({llvm.get_host_cpu_name()}), {cores()} cores, {system}"
