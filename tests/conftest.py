import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
os.environ["SYMBSDE_CLOCK"] = "work"  # so that no verdict depends on the machine's speed, in subprocesses too


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """One cold cache for the whole run, shared by its workers and subprocesses."""
    root = tmp_path_factory.getbasetemp()
    os.environ["SYMBSDE_CACHE_DIR"] = str(
        (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "cache"
    )
    os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def command(capsys):
    """Run the command line in this process; return its status, output and messages."""
    from symbsde.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture(params=["explicit", "implicit"])
def each_scheme(request, monkeypatch):
    from symbsde.grid import choice

    monkeypatch.setattr(choice, "RIVALS", [getattr(choice, request.param)])


@pytest.fixture
def estimates(monkeypatch):
    """All that a grid's studies can make, also those that are usually left out for missing the tolerance."""
    from symbsde.grid import study

    seen, estimate = [], study.Estimator.estimate
    monkeypatch.setattr(study, "_CHEAP_WORK", 0.0)
    monkeypatch.setattr(study.Estimator, "estimate", lambda self: seen.append(estimate(self)) or seen[-1])
    return seen


@pytest.fixture
def threads_used(monkeypatch):
    """The numbers of threads that the fused loops take, given three cores and even a small grid."""
    from symbsde.grid.fused.level import compiled_loop

    monkeypatch.setattr("symbsde.solve.options.cores", lambda: 3)
    monkeypatch.setattr(compiled_loop, "_NODES_PER_THREAD", 100)
    used, take = set(), compiled_loop.CompiledLoop.take
    monkeypatch.setattr(
        compiled_loop.CompiledLoop,
        "take",
        lambda self, *steps: used.add(len(self._workers)) or take(self, *steps),
    )
    return used
