"""What a module does not hold is derived on first use, wherever the solve runs."""

import math
import os
import pickle
import py_compile
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import sympy as sp
from helpers import MODEL_FILE, K, a, assert_true_error, model, python, t, x, y

import symbsde
from symbsde import compiler, on_demand
from symbsde.jit import cache
from symbsde.methods.choice import suitable_methods
from symbsde.solve.options import read_options
from symbsde.solve.problem import Problem
from symbsde.solver import Solver

# Y0 = a + 2 in MODEL_FILE, and this prints its derivative by a.
SLOPE = "import sys, tiny; print(round(tiny.solve(sensitivities=['a']).sensitivities['a'], 3))\n"
LOADED = "print(*(name for name in ('sympy', 'jinja2') if name in sys.modules))"


def _fresh(source):
    """A module that has derived nothing yet, whatever other tests have done."""
    namespace = {"__source__": source}
    exec(source, namespace)
    return namespace["_solver"]


def _square(**keywords):
    return model(**{"terminal": a * x**2 + 2, "parameters": {a: 1}} | keywords)


@pytest.fixture
def derived(monkeypatch):
    """The names of the parts that are asked for."""
    names, part_source = [], on_demand.part_source

    def noting(declaration, digest, name):
        names.append(name)
        return part_source(declaration, digest, name)

    monkeypatch.setattr(on_demand, "part_source", noting)
    return names


@pytest.fixture
def project(tmp_path, command):
    """A folder with the module `tiny`, and a cache that has its machine code and no derived source."""
    (tmp_path / "m.py").write_text(MODEL_FILE.format(constant=2))
    assert command("compile", tmp_path / "m.py", "-o", tmp_path)[0] == 0
    _fresh((tmp_path / "tiny.py").read_text()).solve(sensitivities=["a"])
    kernels = Path(os.environ["SYMBSDE_CACHE_DIR"], "kernels")
    shutil.copytree(kernels, tmp_path / "cache/kernels", ignore=shutil.ignore_patterns(".*"))
    return tmp_path


def _run(project, script):
    return python("-c", script, cwd=project, SYMBSDE_CACHE_DIR=project / "cache").split()


THREE = sp.symbols("x1:4")
SPACE = {"x": THREE, "x0": [0] * 3, "drift": [0] * 3, "diffusion": sp.eye(3), "z": sp.symbols("z1:4")}
CURVE = sp.Function("curve")
DEFAULT_SOLVES = {
    "a table": ({"driver": CURVE(t), "parameters": {CURVE: symbsde.Table([0, 1], [2, 2])}}, 2),
    "no noise": ({"drift": 1, "diffusion": 0, "terminal": x**2}, 1),
    "a moving barrier": ({"barriers": {x: (None, 1 + t)}, "rebate": x}, 0),
    "a wall": ({"reflecting": {x: (0, None)}, "terminal": x**2}, 1),
    "a circle": ({"periodic": {x: (-sp.pi, sp.pi)}, "terminal": sp.cos(x)}, math.exp(-0.5)),
    "no horizon": ({"drift": -x, "driver": 1 - y, "T": math.inf}, 1),
    "Riccati": (SPACE | {"terminal": sum(state**2 for state in THREE)}, 3),
}


@pytest.mark.parametrize(("keywords", "exact"), DEFAULT_SOLVES.values(), ids=DEFAULT_SOLVES)
def test_a_default_solve_derives_nothing(keywords, exact, derived):
    assert_true_error(_fresh(compiler.generate(model(**keywords)._spec)).solve(rtol=1e-2), exact, 1e-2)
    assert derived == []


def test_a_module_holds_no_other_code_and_asking_for_a_part_derives_none(derived):
    source = compiler.generate(_square()._spec)
    others = ("sensitivity_sweep", "_change", "paper_sweep", "path_values", "form_terms", "ExpansionTerms")
    assert [name for name in others if name in source] == []
    complete = compiler.generate(_square()._spec, complete=True)
    assert all(name in complete for name in others) and 'deferred("' not in complete
    code = _fresh(source).model.code
    assert code.paper and code.paths and code.form and code.grid.sensitivity and not code.paper_declared
    code.functions.bound((1.0,))
    assert derived == []


@pytest.mark.parametrize("options", [{"T": math.inf}, {"method": "paths"}, {"sensitivities": ["a"]}])
def test_choosing_a_method_derives_nothing(options, derived):
    solver = _fresh(compiler.generate(_square(drift=-x, driver=1 - y)._spec))
    given = Solver.solve.__kwdefaults__ | options
    problem = Problem(solver.model, None, given.pop("x0"), given.pop("T"))
    assert suitable_methods(problem, read_options(problem, **given)) and derived == []


@pytest.mark.parametrize(
    ("keywords", "options", "part"),
    [
        ({}, {"sensitivities": ["a"]}, "grid.sensitivity"),
        ({}, {"method": "paper", "steps": 20}, "paper"),
        ({}, {"method": "lines"}, "form"),
        ({"barriers": {x: (None, 2 + t)}}, {"sensitivities": ["a"]}, "straightened.grid.sensitivity"),
        ({"drift": -x, "driver": 1 - y, "T": math.inf}, {"T": 1}, "grid"),
    ],
)
def test_a_part_gives_the_same_bits_as_a_complete_module(keywords, options, part, derived):
    lean, complete = (
        _fresh(compiler.generate(_square(**keywords)._spec, complete)).solve(rtol=1e-2, **options)
        for complete in (False, True)
    )
    assert (lean.y0, lean.error, lean.sensitivities) == (complete.y0, complete.error, complete.sensitivities)
    assert derived.count(part) == 1


def test_a_second_process_needs_no_compiler_and_a_damaged_part_is_not_run(project):
    assert _run(project, SLOPE + LOADED) == ["1.0", "sympy", "jinja2"]
    assert _run(project, SLOPE + LOADED) == ["1.0"]
    for path in project.glob("cache/derived/*.txt"):
        path.write_text(
            path.read_text().replace("direction.parameters[0]", "7.0").replace("change.p", "7 * change.p")
        )
    assert _run(project, SLOPE) == ["1.0"]


def test_from_bytecode_alone_with_a_cache_that_cannot_be_written(project):
    py_compile.compile(project / "tiny.py", project / "tiny.pyc")
    (project / "tiny.py").unlink()
    for folder in ("derived", "modules"):  # a file in its place stops even a superuser
        (project / "cache" / folder).touch()
    assert _run(project, SLOPE) == ["1.0"]


def test_without_sympy_a_complete_module_serves_and_another_says_what_to_do(project, command):
    script = (
        "import sys, symbsde; sys.modules['sympy'] = None\n"
        "try:\n    {}except symbsde.SymbsdeError as error: print(error)"
    )
    assert "--complete`" in _run(project, script.format(SLOPE))
    assert command("compile", project / "m.py", "-o", project, "--complete")[0] == 0
    assert _run(project, script.format(SLOPE)) == ["1.0"]


def test_a_sweeps_workers_never_load_sympy(project):
    script = """
import concurrent.futures, multiprocessing, symbsde, tiny
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    loaded = "'sympy' in __import__('sys').modules"
    print(symbsde.sweep(tiny, {"a": [1, 2]}, executor=pool).y0.round(3).item(1), "sympy" in sys.modules)
    found = symbsde.sweep(tiny, {"a": [1, 2]}, executor=pool, sensitivities=["a"])
    print(found.sensitivities.round(3).item(1), pool.submit(eval, loaded).result())
"""
    assert _run(project, "import sys" + script) == ["4.0", "False", "1.0", "False"]


def test_threads_may_all_want_a_part_at_once_and_their_solutions_pickle():
    solver, together = _fresh(compiler.generate(_square(name="threads")._spec)), threading.Barrier(3)

    def solve(scale):
        together.wait()
        return solver.solve({"a": scale}, sensitivities=["a"])

    with ThreadPoolExecutor(3) as pool:
        found = pickle.loads(pickle.dumps(list(pool.map(solve, [1, 2, 3]))))
    assert [one.y0 for one in found] == pytest.approx([3, 4, 5], rel=1e-4)
    assert [one.sensitivities["a"] for one in found] == pytest.approx([1, 1, 1], rel=1e-4)
    assert_true_error(pickle.loads(pickle.dumps(solver)).solve(method="lines"), 3, 1e-4)


def test_deriving_does_not_count_against_max_seconds(monkeypatch):
    """Each part takes an hour, on a clock that otherwise stands still."""
    hours, generate_part = [], compiler.generate_part

    def slowly(*arguments):
        hours.append(3600.0)
        return generate_part(*arguments)

    monkeypatch.delenv("SYMBSDE_CLOCK")
    monkeypatch.setattr(compiler, "generate_part", slowly)
    monkeypatch.setattr(cache, "time", SimpleNamespace(perf_counter=lambda: sum(hours)))
    found = _fresh(compiler.generate(_square(name="slow")._spec)).solve(sensitivities=["a"])
    assert hours and found.seconds < 1
    assert_true_error(found, 3, 1e-4)


def test_a_module_of_another_release_never_runs_beside_this_ones_parts(monkeypatch, derived):
    """That release numbered the payoff's two kinks in the other order."""
    from symbsde.derive import point_values

    declared = model(terminal=sp.Heaviside(x - K) + 3 * sp.Heaviside(x - a), parameters={K: 0.5, a: -1})
    with monkeypatch.context() as earlier:
        switches = point_values.branch_switches
        earlier.setattr(point_values, "branch_switches", lambda *given: switches(*given)[::-1])
        solver = _fresh(compiler.generate(declared._spec))
    compiler._recent.clear()
    before = solver.solve().y0
    assert derived == []
    found = solver.solve(sensitivities=["K", "a"]).sensitivities
    density = [math.exp(-(level**2) / 2) / math.sqrt(2 * math.pi) for level in (0.5, -1)]
    assert found == pytest.approx({"K": -density[0], "a": -3 * density[1]}, rel=1e-3)
    assert solver.drift_dx(0, 1.0) == 0 and solver.expansion(0, 1, 2.0, 0, 0, 0).chi == [2]
    assert solver.solve().y0 == before


def test_a_module_of_another_release_draws_its_sample_paths(derived):
    source = compiler.generate(model(**DEFAULT_SOLVES["no noise"][0])._spec)
    found = _fresh(source.replace('DIGEST = "', 'DIGEST = "other')).solve()
    assert found.method == "characteristics" and derived == []
    assert found.plot().axes and derived == ["paths"]
