"""Nothing here may give a stale or wrong number, or need cleaning by hand."""

import json
import os
import shutil
import signal
from pathlib import Path

import pytest
from helpers import MODEL_FILE, a, output_of, python, solver, start_python, x

import symbsde

SOLVE = "from generated import tiny; print(round(tiny.solve().y0, 3))"


@pytest.fixture
def project(tmp_path, command):
    (tmp_path / "tiny.py").write_text(MODEL_FILE.format(constant=2))
    assert command("compile", tmp_path / "tiny.py", "-o", tmp_path / "generated")[0] == 0
    return tmp_path


@pytest.fixture
def warm_cache(project):
    python("-c", SOLVE, cwd=project)
    return Path(
        shutil.copytree(
            Path(os.environ["SYMBSDE_CACHE_DIR"], "kernels"),
            project / "cache/kernels",
            ignore=shutil.ignore_patterns(".*"),
        )
    ).parent


def test_several_processes_cold_start_one_model(project):
    arguments = ("-m", "symbsde", "solve", "tiny.py", "--json")
    processes = [start_python(*arguments, cwd=project, SYMBSDE_CACHE_DIR=project / "cold") for _ in range(3)]
    answers = {output_of(process).split(",")[0] for process in processes}
    assert len(answers) == 1 and float(answers.pop().split()[1]) == pytest.approx(3, rel=1e-4)


def test_a_compile_killed_while_it_writes(project):
    killed = "import os, signal; os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)\n"
    (project / "tiny.py").write_text(MODEL_FILE.format(constant=5))
    for script in ("from symbsde.cli import main; main(['compile', 'tiny.py'])", SOLVE):
        process = start_python("-c", killed + script, cwd=project, SYMBSDE_CACHE_DIR=project / "cold")
        process.communicate()
        assert process.returncode == -signal.SIGKILL
    assert (
        python("-c", SOLVE, cwd=project, SYMBSDE_CACHE_DIR=project / "cold") == "3.0\n"
    )  # the old file is whole
    python("-m", "symbsde", "compile", "tiny.py", cwd=project)
    assert python("-c", SOLVE, cwd=project, SYMBSDE_CACHE_DIR=project / "cold") == "6.0\n"


def test_truncated_cache_files_are_replaced(project, warm_cache):
    for number, path in enumerate(sorted(warm_cache.glob("kernels/*.o"))):
        path.write_bytes(path.read_bytes()[: 0 if number % 2 else 500])
    assert python("-c", SOLVE, cwd=project, SYMBSDE_CACHE_DIR=warm_cache) == "3.0\n"
    assert (
        python(
            "-c",
            SOLVE + "; import sys; print('numba' in sys.modules)",
            cwd=project,
            SYMBSDE_CACHE_DIR=warm_cache,
        )
        == "3.0\nFalse\n"
    )


def test_a_damaged_copy_of_a_module_in_the_cache_is_not_run(project, warm_cache):
    arguments = ("-m", "symbsde", "solve", "tiny.py")
    before = python(*arguments, cwd=project, SYMBSDE_CACHE_DIR=warm_cache).splitlines()[1]
    (copy,) = warm_cache.glob("modules/*.py")
    copy.write_text(copy.read_text().replace("2.0", "7.0"))
    assert python(*arguments, cwd=project, SYMBSDE_CACHE_DIR=warm_cache).splitlines()[1] == before


def test_nowhere_to_write(project):
    """A file stands where each folder would go, which stops even a superuser."""
    (project / "generated/__pycache__").touch()
    home = project / "tiny.py"
    assert python("-c", SOLVE, cwd=project, SYMBSDE_CACHE_DIR="", HOME=home, XDG_CACHE_HOME=home) == "3.0\n"


def test_a_full_cache_does_not_stop_a_solve(project):
    full = "import os\ndef refuse(*_): raise OSError(28, 'No space left on device')\nos.replace = refuse\n"
    script = full + "from symbsde.cli import main; main(['solve', 'tiny.py', '--json'])"
    found = json.loads(python("-c", script, cwd=project, SYMBSDE_CACHE_DIR=project / "cold"))
    assert found["y0"] == pytest.approx(3, rel=1e-4)


def test_an_output_folder_that_cannot_be_written(project, command):
    status, _, message = command("compile", project / "tiny.py", "-o", project / "tiny.py" / "generated")
    assert status == 1 and "cannot write" in message


def test_an_edit_within_the_same_second(project, command):
    for constant in (4, 5, 6):
        (project / "tiny.py").write_text(MODEL_FILE.format(constant=constant))
        command("compile", project / "tiny.py", "-o", project / "generated")
        assert python("-c", SOLVE, cwd=project, PYTHONDONTWRITEBYTECODE="") == f"{constant + 1}.0\n"


def test_a_reload_in_one_session(project):
    script = f"""
import importlib, pathlib, subprocess, sys
from generated import tiny
old = tiny.solve
pathlib.Path("tiny.py").write_text({MODEL_FILE.format(constant=8)!r})
subprocess.run([sys.executable, "-m", "symbsde", "compile", "tiny.py"], check=True)
print(round(importlib.reload(tiny).solve().y0, 3), round(old().y0, 3))
"""
    assert python("-c", script, cwd=project) == "9.0 3.0\n"


def test_two_models_of_one_name_in_one_process():
    first, second = (
        solver(name="same", driver=factor * a, terminal=abs(x) * 0, parameters={a: 1}) for factor in (2, 3)
    )
    assert [module.solve().y0 for module in (first, second, first)] == pytest.approx([2, 3, 2])


def test_an_older_format_is_rebuilt_from_its_declaration(project):
    path = project / "generated/tiny.py"
    path.write_text(path.read_text().replace("FORMAT = 3", "FORMAT = 2").replace("symbsde.interface", "gone"))
    assert python("-c", SOLVE, cwd=project) == "3.0\n"
    assert python("-c", SOLVE + "; import sys; print('sympy' in sys.modules)", cwd=project) == "3.0\nFalse\n"


def test_a_newer_format_gets_a_clear_message(project):
    source = (
        (project / "generated/tiny.py")
        .read_text()
        .replace("FORMAT = 3", "FORMAT = 99")
        .replace("symbsde.interface", "new")
    )
    with pytest.raises(symbsde.ModelError, match="format 99, from a newer symbsde.*Upgrade"):
        exec(source, {})
