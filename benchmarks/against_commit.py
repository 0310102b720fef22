"""This checkout's solves and waits beside those of another commit, taken in turn in one run."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import hardware, table

ROOT = Path(__file__).parents[1]
SOLVES = {
    "call, 1e-6": "two_rates.solve(rtol=1e-6)",
    "call, 1e-4": "two_rates.solve()",
    "call with two sensitivities and a surface": "two_rates.solve(sensitivities=['K', 's'], region='auto')",
    "American put, 1e-5": "american_put.solve(rtol=1e-5)",
    "down and out, 1e-6": "down_and_out.solve(rtol=1e-6)",
    "quadratic driver, 2-d, 1e-5": "quadratic_smooth.solve(rtol=1e-5, threads=1)",
    "Heston, 3e-5": "heston.solve(rtol=3e-5, threads=1)",
    "the paper's scheme, 2-d, 1,000 steps": "quadratic_smooth.solve(method='paper', steps=1000, threads=1)",
    "the grid, 2-d, 1,000 steps": "quadratic_smooth.solve(steps=1000, threads=1)",
    "HJB, d = 100, 1e-3": "hjb.solve(rtol=1e-3)",
}
# It answers each line of its input with the best time of that call.
_TIMER = """
import sys
from benchmarks.timing import best_seconds
from generated import american_put, heston, two_rates
from benchmarks.solvers import down_and_out, hjb, quadratic_smooth
for line in sys.stdin:
    print(best_seconds(eval("lambda: " + line), 0.15, 1), flush=True)
"""
# In this order, from an empty cache.
WAITS = {
    "first answer, empty cache: call": ("-m", "symbsde", "solve", "examples/two_rates.py"),
    "a further model: quadratic, 2-d": (
        "-m",
        "symbsde",
        "solve",
        "examples/quadratic.py",
        "--model",
        "quadratic_smooth",
    ),
    "a further model: American put": ("-m", "symbsde", "solve", "examples/american_put.py"),
    "the first command again": ("-m", "symbsde", "solve", "examples/two_rates.py"),
    "import and solve": ("-c", "from generated import two_rates; two_rates.solve()"),
}


def _environment(tree: Path, cache: Path) -> dict[str, str]:
    return os.environ | {
        "PYTHONPATH": str(tree),
        "SYMBSDE_CACHE_DIR": str(cache),
        "PYTHONDONTWRITEBYTECODE": "",
    }


def solves(trees: list[Path], scratch: Path, rounds: int) -> dict[str, list[float]]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    timers = [
        subprocess.Popen(
            [sys.executable, "-c", _TIMER], cwd=tree, env=_environment(tree, scratch / "warm"), **pipes
        )
        for tree in trees
    ]

    def seconds(timer: subprocess.Popen, call: str) -> float:
        print(call, file=timer.stdin)
        return json.loads(timer.stdout.readline())

    found = {
        name: list(map(min, *([seconds(timer, call) for timer in timers] for _ in range(rounds))))
        for name, call in SOLVES.items()
    }
    for timer in timers:
        timer.communicate()
    return found


def waits(trees: list[Path], scratch: Path, rounds: int) -> dict[str, list[float]]:
    found = {name: [float("inf")] * len(trees) for name in WAITS}
    for number in range(rounds):
        for name, arguments in WAITS.items():
            for k, tree in enumerate(trees):
                started, environment = time.perf_counter(), _environment(tree, scratch / f"cold-{number}-{k}")
                subprocess.run(
                    [sys.executable, *arguments], cwd=tree, env=environment, check=True, capture_output=True
                )
                found[name][k] = min(found[name][k], time.perf_counter() - started)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many counts; at least 2")
    parser.add_argument("--only", choices=["solves", "waits"])
    arguments = parser.parse_args()
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        other = Path(folder, "other")
        other.mkdir()
        archive = subprocess.run(
            ["git", "archive", arguments.commit], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x", "-C", other], input=archive.stdout, check=True)
        for measure in (measure for measure in (solves, waits) if arguments.only in (None, measure.__name__)):
            found = measure([other, ROOT], Path(folder), arguments.rounds)
            rows = [
                [name, f"{old:.3g} s", f"{new:.3g} s", f"{new / old:.2f}"]
                for name, (old, new) in found.items()
            ]
            table([measure.__name__, arguments.commit, "this checkout", "ratio"], rows)


if __name__ == "__main__":
    main()
