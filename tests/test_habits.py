"""Python's habits: pickling, workers, Ctrl-C, containers, a busy machine, and numba's settings."""

import copy
import inspect
import itertools
import os
import pickle
import pty
import shutil
import subprocess
import sys
import threading

import pytest
import sympy as sp
from helpers import a, python, solver, x

import symbsde
from benchmarks.solvers import hjb, quadratic_smooth
from generated import two_rates
from symbsde import machine
from symbsde.grid.fused.level import compiled_loop
from symbsde.solve import budget

CALL = 11.9999036  # Black and Scholes's, at the rate of borrowing
SOLVE = "from generated import two_rates; print(two_rates.solve().y0)"


@pytest.fixture
def warm_cache(tmp_path):
    two_rates.solve()
    python("-c", SOLVE)
    source = os.path.join(os.environ["SYMBSDE_CACHE_DIR"], "kernels")
    return shutil.copytree(source, tmp_path / "cache/kernels", ignore=shutil.ignore_patterns(".*")).parent


def test_a_solver_pickles_and_copies(tmp_path):
    compiled = solver(terminal=a * x**2, parameters={a: 3})
    assert copy.deepcopy({"it": compiled})["it"].solve().y0 == pytest.approx(3, rel=1e-4)
    (tmp_path / "all.pickle").write_bytes(pickle.dumps([compiled, two_rates, copy.copy(two_rates).solve]))
    script = "import pickle; a, b, c = pickle.load(open('all.pickle', 'rb'))\n"
    script += "print(a.solve().y0, b.solve().y0, c().y0)"
    found = python("-c", script, cwd=tmp_path).split()
    assert list(map(float, found)) == pytest.approx([3, CALL, CALL], rel=1e-4)


def test_a_closure_takes_a_solver_to_workers(tmp_path):
    script = """
import distributed, joblib, loky, symbsde, sympy as sp
x, a = sp.symbols("x a")
keywords = dict(x=x, drift=0, diffusion=1, terminal=a * x**2, x0=0, T=1, parameters={a: 1})
tiny = symbsde.compile(symbsde.BSDE(name="tiny", **keywords))
price = lambda value: round(tiny.solve({"a": value}).y0, 3)
print(*joblib.Parallel(2)([joblib.delayed(price)(2)]))
print(loky.get_reusable_executor(1).submit(price, 3).result())
local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"})
with distributed.Client(n_workers=1, **local) as client:
    print(client.submit(price, 4).result())
"""
    assert python("-c", script, cwd=tmp_path).split() == ["2.0", "3.0", "4.0"]


@pytest.mark.parametrize(
    "press",
    [
        "sys.addaudithook(lambda _, details: details[:1] == ('numba.core.types',) and press())",
        "import llvmlite.binding as b; hook = b.ExecutionEngine._find_module_ptr\n"
        "b.ExecutionEngine._find_module_ptr = lambda *arguments: (press(), hook(*arguments))[1]",
    ],
    ids=["while numba loads", "in a callback from LLVM"],
)
def test_ctrl_c_while_compiling(tmp_path, press):
    script = f"""
import signal, sys
press = lambda done=[]: done or (done.append(1), signal.raise_signal(signal.SIGINT))
{press}
from generated import two_rates
try:
    two_rates.solve()
except KeyboardInterrupt:
    print(two_rates.solve().y0)
"""
    assert float(python("-c", script, SYMBSDE_CACHE_DIR=tmp_path)) == pytest.approx(CALL, rel=1e-4)


@pytest.mark.parametrize(
    ("before", "settings"),
    [
        ("", {"NUMBA_DISABLE_JIT": 1}),
        ("import symbsde.jit.build as b; b.standalone_module = lambda _: 1 / 0", {}),
        ("import llvmlite.binding as b; del b.ExecutionEngine.add_object_file", {}),
    ],
    ids=["NUMBA_DISABLE_JIT", "no object code", "no loading"],
)
def test_it_solves_without_its_usual_machinery(tmp_path, before, settings):
    found = python("-c", f"{before}\n{SOLVE}", SYMBSDE_CACHE_DIR=tmp_path, **settings)
    assert float(found) == pytest.approx(CALL, rel=1e-4)


def test_a_read_only_cache_is_read(warm_cache):
    refuse = """
import os, sys
def hook(event, details):
    if event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR):
        raise PermissionError
sys.addaudithook(hook)
"""
    script = f"{refuse}{SOLVE}; print('numba' in sys.modules)"
    assert python("-B", "-c", script, SYMBSDE_CACHE_DIR=warm_cache).split()[1] == "False"


def test_the_caches_key_covers_numbas_version_and_settings():
    key = "from symbsde.jit.toolchain import toolchain; print(toolchain())"
    usual = python("-c", key)
    assert python("-c", f"import numba; {key}", NUMBA_NUM_THREADS=1) == usual
    others = [python("-c", key, NUMBA_CPU_NAME="generic"), python("-c", key, NUMBA_OPT=1)]
    assert len({usual, *others, python("-c", f"import numba; numba.__version__ = '9'; {key}")}) == 4


def test_a_terminal_is_told_of_compiling(tmp_path):
    def told():
        terminal, end = pty.openpty()
        environment = os.environ | {"SYMBSDE_CACHE_DIR": str(tmp_path)}
        script = "from symbsde.grid.fused.kernels.threads import meet; meet.address\n"
        script += "import os; os.write(2, b'done')"
        subprocess.run([sys.executable, "-c", script], stderr=end, env=environment, check=True)
        return b"compiling" in os.read(terminal, 1000)

    assert [told(), told()] == [True, False]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/task",
            {
                "job/cpu.max": "150000 100000",
                "job/task/cpu.max": "max 100000",
                "job/task/memory.max": "300000000",
            },
        ),
        (
            "3:cpu,cpuacct:/job\n2:memory:/elsewhere",
            {
                "cpu/job/cpu.cfs_quota_us": "50000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "300000000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits_are_followed(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    for name in ("memory", "_quota"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    assert (machine.cores(), budget.default_bytes()) == (1, 1.5e8)


def test_running_out_of_memory_leaves_the_best_so_far(monkeypatch):
    usual, runs = compiled_loop.CompiledLoop.__init__, itertools.count()

    def allocate(*arguments):
        if next(runs) > 9:  # the smallest levels, which no memory is too short for, give no estimate
            raise MemoryError
        usual(*arguments)

    monkeypatch.setattr(compiled_loop.CompiledLoop, "__init__", allocate)
    with pytest.raises(symbsde.ToleranceError, match="memory ran out") as refusal:
        two_rates.solve(rtol=1e-9, max_seconds=1)
    assert abs(refusal.value.solution.y0 - CALL) <= refusal.value.solution.error + 1e-7


def test_running_out_of_threads_leaves_one(monkeypatch):
    alone, refused = quadratic_smooth.solve(steps=600, threads=1).y0, []

    def refuse(thread):
        refused.append(thread)
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(compiled_loop, "_thread_count", lambda *_: 2)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert quadratic_smooth.solve(steps=600).y0 == alone and refused


def test_a_busy_machine_gives_the_same_answer(monkeypatch):
    """Its clock runs as fast as it can without the solve running out of time."""
    monkeypatch.delenv("SYMBSDE_CLOCK")
    states = sp.symbols("x:4")
    smooth = solver(x=states, drift=[0] * 4, diffusion=sp.eye(4), terminal=sp.cos(sum(states)), x0=[0] * 4)
    calls = [
        lambda: hjb.solve(rtol=2e-4, max_seconds=1e6),
        lambda: smooth.solve(rtol=1e-5, max_seconds=1e6),
        lambda: two_rates.solve(rtol=1e-3, region="auto", max_seconds=1e6),
    ]
    idle, clock = [call() for call in calls], budget.working_clock
    monkeypatch.setattr(budget, "working_clock", lambda: 3e3 * clock())
    for call, usual in zip(calls, idle, strict=True):
        found = call()
        assert (found.y0, found.method, found.node_updates) == (usual.y0, usual.method, usual.node_updates)


def test_help_describes_every_option():
    described = {
        name
        for line in inspect.getdoc(two_rates.solve).splitlines()
        for name in line.partition(":")[0].split(", ")
    }
    assert set(inspect.signature(two_rates.solve).parameters) <= described


def test_another_core_compiles_ahead(tmp_path):
    script = """
import sys, threading
from symbsde.grid.fused.kernels.threads import meet
from symbsde.jit.ahead import compile_ahead
compile_ahead(meet)
[thread.join() for thread in threading.enumerate() if thread.daemon]
print(meet.address > 0, "numba" in sys.modules)
"""
    assert python("-c", script, SYMBSDE_CACHE_DIR=tmp_path) == "True False\n"
