import csv
import math
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import EXAMPLES, call_greeks, python, start_python

import symbsde
from generated import heston, two_rates
from symbsde.sweeps import dispatch

TWO_RATES = EXAMPLES / "two_rates.py"


def _price(spot=100, strike=106, vol=0.3, T=1):
    return call_greeks(spot, strike, 0.06, vol, T)["price"]


def _rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_product_has_a_dimension_for_each_name():
    vary = {"K": [90, 110], "x0": np.array([95, 100, 105]), "T": [0.5]}
    table = symbsde.sweep(two_rates, vary, params={"s": 0.2}, rtol=1e-6, sensitivities=["K"])
    exact = call_greeks(vary["x0"], np.array([[90], [110]]), 0.06, 0.2, 0.5)
    assert table["y0"].dims == ("K", "x0", "T")
    assert (np.abs(table["y0"].sel(T=0.5) - exact["price"]) <= table["error"].sel(T=0.5)).all()
    assert table["sensitivities"].sel(parameter="K", T=0.5).values == pytest.approx(exact["strike"], rel=1e-4)
    slopes = table.sel(parameter="K", T=0.5)
    assert (np.abs(slopes["sensitivities"] - exact["strike"]) <= slopes["sensitivity_errors"]).all()
    assert (slopes["sensitivity_errors"] < 1e-3).all()


def test_rows_and_one_entry_of_the_start():
    table = symbsde.sweep(heston, [{"x0.S": 100, "K": 100}, {"x0.S": 50, "K": 50}])
    assert table["K"].values.tolist() == [100, 50]
    assert table["y0"].values == pytest.approx([7.3798325, 7.3798325 / 2], rel=1e-4)
    assert symbsde.sweep(two_rates, table[["K"]].to_dataframe()[["K"]])["y0"].dims == ("row",)


def test_a_frame_keeps_its_index_and_its_other_columns():
    book = pd.DataFrame({"k": [110, 90], "desk": ["a", "b"]}, index=pd.Index([17, 5], name="trade"))
    with pytest.warns(UserWarning, match="carried to the output: 'desk'"):
        table = symbsde.sweep(two_rates, book, params=pd.Series({"s": 0.2, "r": 0.02}))
    joined = book.join(table["y0"].to_pandas().rename("y0"))
    assert joined["y0"].tolist() == pytest.approx(_price(strike=np.array([110, 90]), vol=0.2), rel=1e-4)
    assert table.sel(row=5)["desk"].item() == "b" and table["trade"].values.tolist() == [17, 5]


@pytest.mark.filterwarnings("ignore:these columns")
def test_an_index_may_hold_a_parameter():
    book = pd.DataFrame({"desk": ["a"], "k": [90], "T": [2]}).set_index(["desk", "k"])
    assert symbsde.sweep(two_rates, book)["y0"].item() == pytest.approx(_price(strike=90, T=2), rel=1e-4)


def test_a_fixed_value_that_is_varied_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'K' is varied"):
        table = symbsde.sweep(two_rates, {"K": [90]}, params={"K": 3})
    assert table["y0"].item() == pytest.approx(_price(strike=90), rel=1e-4)


def test_such_a_column_is_carried_once_its_parameter_is_given():
    with pytest.warns(UserWarning, match="carried to the output: 'vol'"):
        table = symbsde.sweep(two_rates, [{"K": 106, "vol": 9}], params={"s": 0.2})
    assert table["y0"].item() == pytest.approx(_price(vol=0.2), rel=1e-4)


def test_a_failed_point_is_recorded_and_the_rest_go_on():
    with pytest.warns(UserWarning, match="1 of 3 points failed.*T is -1"):
        table = symbsde.sweep(two_rates, {"T": [1, -1, 2]})
    assert [bool(reason) for reason in table["failure"].values] == [False, True, False]
    assert "T is -1" in table["failure"].values[1]
    assert table["y0"].values == pytest.approx([_price(), math.nan, _price(T=2)], rel=1e-4, nan_ok=True)


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"strike": [1]}, {}, "unknown parameter 'strike'"),
        ({"K": []}, {}, "0 points"),
        ({"K": [math.nan]}, {}, "finite"),
        ({"K": range(10**4), "s": range(10**4)}, {}, "100,000,000 points"),
        ({"x0": [1], "x0.x": [2]}, {}, "twice"),
        ([{"K": 1}, {"s": 1}], {}, "same names"),
        ({"x": [1]}, {}, "its start is 'x0.x'"),
        ({"T": np.array([6], "m8[M]")}, {}, "duration"),
        (pd.DataFrame({"T": pd.to_timedelta([30], "D")}), {}, "duration"),
        (pd.DataFrame({"K": [1], "mu_": [2]}), {}, "did you mean 'mu'"),
        (pd.DataFrame({"K": [90], "vol": [0.2]}), {}, "'s' would stay at its default"),
        (pd.DataFrame({"K": [90], "Expiry": ["2030-01-02"]}), {}, "'T' would stay at its default"),
        (pd.DataFrame({"s": [0.2], "Strike Price": [90]}), {}, "'K' would stay at its default"),
        (pd.DataFrame({"K": [90], "TimeToMaturity": [2]}), {}, "'T' would stay at its default"),
        (pd.DataFrame({"K": [90], "Vol (%)": [20]}), {}, "'s' would stay at its default"),
        (pd.DataFrame({"T": [1, 20270331]}), {}, "20270331 looks like a date"),
        ({"K": [1]}, {"rtoll": 1}, "did you mean 'rtol'"),
        ({"K": [1]}, {"rtol": -1}, "rtol"),
        ({"K": [1]}, {"executor": 4}, "executor"),
    ],
)
def test_a_bad_sweep_is_refused_at_once(vary, options, words):
    with pytest.raises(symbsde.OptionError, match=words):
        symbsde.sweep(two_rates, vary, **options)


def test_a_note_under_a_usual_word_is_carried():
    book = pd.DataFrame({"s": [0.3], "strike": ["ATM"], "underlying": ["SX5E"], "fx rate": [1.1]})
    with pytest.warns(UserWarning, match="only carried"):
        table = symbsde.sweep(two_rates, book)
    assert table["strike"].item() == "ATM" and table["y0"].item() == pytest.approx(_price(), rel=1e-4)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))])
def test_any_executor(kind):
    strikes = np.linspace(80, 120, 30)
    with kind(2) as executor:
        table = symbsde.sweep(two_rates, {"K": strikes}, executor)
    assert table["y0"].values == pytest.approx(_price(strike=strikes), rel=1e-4)


def test_the_default_pool_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, symbsde, symbsde.sweeps.dispatch as d\nfrom generated import two_rates\n"
        "d._WORTH_A_POOL, d.cores = 0, lambda: 2\n"
        "table = symbsde.sweep(two_rates, {'K': range(60, 260)})\n"
        "print(float(table.y0.sel(K=250)), 'loky' in sys.modules)"
    )
    value, pooled = python(tmp_path / "script.py", PYTHONPATH=EXAMPLES.parent).split()
    assert (float(value), pooled) == (pytest.approx(_price(strike=250), rel=2e-4), "True")


POOLED = """
import os, sys, symbsde, symbsde.sweeps.dispatch as d
from generated import two_rates

def price(count=200):
    d._WORTH_A_POOL, d.cores = 0, lambda: 2
    return float(symbsde.sweep(two_rates, {"K": [90, 100] * (count // 2)}).y0[-1])

if __name__ == "__main__":
"""


@pytest.mark.parametrize(
    "script",
    [
        "import multiprocessing as m; pool = m.get_context('spawn').Pool(1); print(pool.apply(price))",
        "import loky; own = loky.get_reusable_executor(1); pid = own.submit(os.getpid).result(); y0 = price()"
        "; assert own.submit(os.getpid).result() == pid; print(y0)",
        "import threading, unittest.mock as m; threading.Thread.start = m.Mock(side_effect=RuntimeError)"
        "; print(price())",
    ],
    ids=["within a worker", "beside the user's loky", "without threads"],
)
def test_the_default_pool_fits_in(tmp_path, script):
    (tmp_path / "script.py").write_text(f"{POOLED}    {script}")
    assert float(python(tmp_path / "script.py", PYTHONPATH=EXAMPLES.parent)) == pytest.approx(
        _price(strike=100), rel=1e-4
    )


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_its_sweep(tmp_path, ending):
    (tmp_path / "script.py").write_text(f"{POOLED}    price(10**6)")
    process = start_python(tmp_path / "script.py", PYTHONPATH=EXAMPLES.parent)
    parent = psutil.Process(process.pid)
    while sum("popen_loky" in " ".join(child.cmdline()) for child in parent.children()) < 2:
        assert process.poll() is None
        time.sleep(0.1)
    process.send_signal(ending)
    process.communicate(timeout=60)  # every child holds these pipes open for as long as it lives


def test_a_point_too_large_for_a_workers_share_of_memory_is_solved_alone(monkeypatch):
    for name, value in {"_WORTH_A_POOL": 0, "_TIMED": 0, "cores": lambda: 2, "memory": lambda: 4}.items():
        monkeypatch.setattr(dispatch, name, value)
    assert symbsde.sweep(two_rates, {"K": [106] * 4})["y0"].values == pytest.approx([_price()] * 4, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.* points failed")
def test_a_dask_client_that_closes_leaves_the_finished_points(tmp_path, monkeypatch):
    from distributed import Client

    local = {"processes": False, "dashboard_address": None, "local_directory": str(tmp_path)}
    collect, strikes = dispatch._Dispatcher._collect, np.linspace(80, 120, 5000)
    with Client(
        n_workers=1, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
    ) as client:

        def then_close(*arguments):
            yield from collect(*arguments)
            client.close()

        monkeypatch.setattr(dispatch._Dispatcher, "_collect", then_close)
        table = symbsde.sweep(two_rates, {"K": strikes}, client)
    done = table["failure"].values == ""
    assert 0 < done.sum() < 5000 and "no more work" in table["failure"].values[-1]
    assert table["y0"].values[done] == pytest.approx(_price(strike=strikes[done]), rel=1e-4)


class _Crashing(Executor):
    """Stands for workers that die whenever they are given one particular point."""

    def submit(self, job, points):
        future = Future()
        future.set_exception(RuntimeError("killed")) if (100.0,) in points else future.set_result(job(points))
        return future


@pytest.mark.filterwarnings("ignore:.* points failed")
def test_a_point_that_kills_its_worker_fails_alone():
    table = symbsde.sweep(two_rates, {"K": range(80, 120)}, _Crashing())
    assert table["K"].values[table["failure"].values != ""].tolist() == [100]
    assert int(table["y0"].notnull().sum()) == 39


@pytest.mark.filterwarnings("ignore:.* points failed")
def test_an_executor_that_has_shut_down_fails_every_point_with_the_reason():
    executor = ThreadPoolExecutor()
    executor.shutdown()
    assert all(
        "no more work" in reason
        for reason in symbsde.sweep(two_rates, {"K": [90, 100]}, executor)["failure"].values
    )


def test_dask_with_separate_caches_and_a_worker_killed_midway(tmp_path, monkeypatch, command):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **local) as cluster,
        Client(cluster) as client,
    ):
        client.run(
            lambda: __import__("os").environ.update(
                SYMBSDE_CACHE_DIR=f"{tmp_path}/cache{__import__('os').getpid()}"
            )
        )
        pids, collect, done = list(client.run(os.getpid).values()), dispatch._Dispatcher._collect, []

        def kill_one(self, future, batch, attempt):
            done.append(len(batch))
            if len(done) == 6:
                threading.Thread(target=os.kill, args=(pids[0], signal.SIGKILL)).start()
            return collect(self, future, batch, attempt)

        monkeypatch.setattr(dispatch._Dispatcher, "_collect", kill_one)
        strikes = np.linspace(80, 120, 600)
        table = symbsde.sweep(two_rates, {"K": strikes}, client)
        assert table["y0"].values == pytest.approx(_price(strike=strikes), rel=1e-4)
        assert pids[0] not in client.run(os.getpid).values()
        assert list(tmp_path.glob("cache*/kernels/*.o"))
        assert not any(client.run(eval, "'sympy' in __import__('sys').modules").values())
        arguments = ("--vary", "K=90,106", "-o", tmp_path / "o.csv", "--scheduler", cluster.scheduler_address)
        assert command("sweep", TWO_RATES, *arguments)[0] == 0
        assert float(_rows(tmp_path / "o.csv")[1]["y0"]) == pytest.approx(_price(), rel=1e-4)


def test_the_command_resumes_after_being_killed(tmp_path, command):
    output = tmp_path / "o.csv"
    arguments = (
        "sweep",
        TWO_RATES,
        "--vary",
        "K=80:120:81",
        "--vary",
        "s=0.2,0.3",
        "--rtol",
        "1e-7",
        "-o",
        output,
    )
    serial = (
        "import os, symbsde.sweeps.dispatch as d, symbsde.sweeps.journal as j, symbsde.cli\n"
        "d.cores, record = lambda: 1, j.Journal.record\n"
        "j.Journal.record = lambda *given: os.kill(os.getpid(), 9) if given[1] == 7 else record(*given)\n"
        "symbsde.cli.main()"
    )
    process = start_python("-c", serial, *arguments)
    process.communicate()
    assert process.returncode == -signal.SIGKILL
    status, _, message = command(*arguments)
    assert status == 0 and "7 of 162 points are already" in message and "removed" not in message
    rows = _rows(output)
    assert [float(row["K"]) for row in rows] == np.repeat(np.linspace(80, 120, 81), 2).tolist()
    assert all(
        abs(float(row["y0"]) - _price(strike=float(row["K"]), vol=float(row["s"]))) <= float(row["error"])
        for row in rows
    )


@pytest.mark.parametrize("change", [("--rtol", "1e-5"), ("--set", "s=0.2"), ("--vary", "T=1,2")])
def test_the_results_of_another_sweep_are_left_alone(tmp_path, command, change):
    arguments = ("sweep", TWO_RATES, "--vary", "K=90,100", "-o", tmp_path / "o.csv")
    assert command(*arguments)[0] == 0
    before = (tmp_path / "o.csv").read_bytes()
    status, _, message = command(*arguments, *change)
    assert status == 2 and "left alone" in message and (tmp_path / "o.csv").read_bytes() == before


def test_the_command_takes_a_table_and_reports_failures(tmp_path, command):
    (tmp_path / "in.csv").write_text("K;T\n106;1\n106;-0,5\n")
    status, _, message = command("sweep", TWO_RATES, "--table", tmp_path / "in.csv", "-o", tmp_path / "o.csv")
    good, bad = _rows(tmp_path / "o.csv")
    assert status == 1 and "1 of 2 points failed" in message
    assert (
        float(good["y0"]) == pytest.approx(_price(), rel=1e-4)
        and bad["y0"] == ""
        and "T is -0.5" in bad["failure"]
    )
    assert command("sweep", TWO_RATES, "--table", tmp_path / "in.csv", "-o", tmp_path / "in.csv")[0] == 2
