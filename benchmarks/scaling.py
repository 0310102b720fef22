"""The sweep's rate beside this machine's limits, its growth with size and threads, and the waits."""

import functools
import os
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numba
import numpy as np
import sympy as sp

import symbsde
from benchmarks.solvers import quadratic_smooth, sabr
from benchmarks.timing import best_of_each, best_seconds, hardware, table
from generated import heston, two_rates
from symbsde.jit.build import compile_kernel

ROOT = Path(__file__).parents[1]

_VECTOR_OPERATION = re.compile(r"= (?:fadd|fsub|fmul|select) .* x double>")


@numba.njit(fastmath={"contract"})
def _multiply_adds(values: np.ndarray, repeats: int) -> None:
    """Twenty-four a value, in the first-level cache, in four chains."""
    for _ in range(repeats):
        for k in range(len(values)):
            x = values[k]
            a, b, c, d = x * 0.1 + 0.2, x * 0.2 + 0.1, x * 0.3 + 0.1, x * 0.1 + 0.3
            for _ in range(4):
                a, b, c, d = a * x + 0.1, b * x + 0.1, c * x + 0.1, d * x + 0.1
            values[k] = ((a * b + 0.1) * c + 0.1) * d * 0.1 + 0.3


def limits() -> None:
    small, large, copy = np.full(1024, 0.3), np.ones(1 << 25), np.ones(1 << 25)
    operation = best_seconds(lambda: _multiply_adds(small, 1000)) / (24 * 1024 * 1000)
    moved = best_seconds(lambda: np.negative(large, out=copy)) / len(large)
    print(f"one vector operation: {1e9 * operation:.3f} ns a node")
    print(f"reading and writing a node in main memory: {1e9 * moved:.2f} ns\n")
    rows = []
    for name, module, method, steps in (
        ("paper, 2-d", quadratic_smooth, "paper", 1000),
        ("grid, 1-d", two_rates, "grid", 40_000),
        ("grid, 2-d", quadratic_smooth, "grid", 1000),
        ("grid, Heston", heston, "grid", 1000),
    ):
        sweep = getattr(module._solver.model.code, method).solution.kernel
        code = compile_kernel(sweep.function, vectorised=True).inspect_llvm()
        # The compiler makes a copy of the loop for each outcome of a fixed test. The longest counts.
        count = max(len(_VECTOR_OPERATION.findall(block)) for block in code.split("\n\n"))
        width = max(width for width in (1, 2, 4, 8) if width == 1 or f"<{width} x double>" in code)
        work = functools.partial(module.solve, method=method, steps=steps, threads=1)
        rows.append([name, width, count, f"{1e9 * best_seconds(work, 2) / work().node_updates:.2f} ns"])
    table(["sweep", "vector width", "vector operations, unfused", "a node"], rows)


def _cube() -> object:
    x, z = sp.symbols("x:3"), sp.symbols("z:3")
    model = symbsde.BSDE(
        name="cube", x=x, z=z, drift=[0] * 3, diffusion=sp.eye(3), driver=-sum(c**2 for c in z) / 2,
        terminal=sp.log(1 + sum(c**2 for c in x)), x0=[0] * 3, T=1,
    )  # fmt: skip
    return symbsde.compile(model)


def sizes() -> None:
    """In two dimensions the nodes grow as the steps do, so ten times the steps is ten times the nodes."""
    rows, cube = [], _cube()
    for name, module, steps in (
        ("2-d", quadratic_smooth, 100),
        ("2-d", quadratic_smooth, 1000),
        ("2-d", quadratic_smooth, 10_000),
        ("3-d", cube, 150),
        ("3-d", cube, 700),
    ):
        works = {f"{n}": functools.partial(module.solve, steps=steps, threads=n) for n in (1, 2)}
        seconds = best_of_each(works, 4 if steps in (700, 10_000) else 12, 0.2)
        tracemalloc.start()
        updates = works["1"]().node_updates
        nodes, peak = updates / (2 * steps), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rate, gain = f"{1e9 * seconds['1'] / updates:.2f} ns", f"{seconds['1'] / seconds['2']:.2f}x"
        rows.append([name, f"{steps:,}", f"{nodes:,.0f}", rate, f"{peak / nodes:.0f} B", gain])
    table(["grid", "steps", "active nodes", "a node", "memory a node", "two threads"], rows)


def implicit_sizes() -> None:
    """The whole of a stiff solve, whose nodes grow as its steps do."""
    rows = []
    for rtol in (1e-3, 1e-5, 1e-7):
        works = {
            f"{n}": functools.partial(sabr.solve, {"nu": 1}, rtol=rtol, atol=0, threads=n) for n in (1, 2)
        }
        seconds = best_of_each(works, 3, 0.2)
        tracemalloc.start()
        found, peak = works["1"](), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rate, gain = (
            f"{1e9 * seconds['1'] / found.node_updates:.1f} ns",
            f"{seconds['1'] / seconds['2']:.2f}x",
        )
        rows.append(
            [
                f"{rtol:.0e}",
                f"{found.steps:,}",
                f"{found.node_updates:.1e}",
                rate,
                f"{peak / 1e6:.1f} MB",
                gain,
            ]
        )
    table(["SABR at rtol", "steps", "node updates", "an update", "memory", "two threads"], rows)


def waits() -> None:
    def seconds(*arguments: str) -> float:
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, env=environment, check=True, capture_output=True
        )
        return time.perf_counter() - started

    solve = ("-m", "symbsde", "solve", "examples/quadratic.py", "--model", "quadratic_smooth")
    imported = ("-c", "import quadratic_smooth; quadratic_smooth.solve()")
    found = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"SYMBSDE_CACHE_DIR": cache, "PYTHONPATH": cache}
            seconds("-m", "symbsde", "compile", "examples/quadratic.py", "-o", cache)
            found.append(
                [seconds(*command) for command in (solve, solve, imported, ("-m", "symbsde", "--help"))]
            )
    names = [
        "model file to first answer, empty cache",
        "the same command again",
        "import and solve",
        "--help",
    ]
    table(
        ["a new process", "wait"],
        [[name, f"{best:.2f} s"] for name, best in zip(names, np.min(found, axis=0), strict=True)],
    )


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    limits()
    sizes()
    implicit_sizes()
    waits()
