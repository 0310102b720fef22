from concurrent.futures import ThreadPoolExecutor

import pytest
import sympy as sp
from helpers import K, option, positive, python, solver, v, x

from benchmarks.formulas import black_scholes
from benchmarks.solvers import quadratic_kinked
from generated import heston, two_rates
from symbsde.grid.fused.level import compiled_loop


def _cube():
    states = sp.symbols("x:3")
    return solver(
        x=states,
        x0=[0] * 3,
        drift=[-state for state in states],
        diffusion=sp.eye(3),
        terminal=sp.cos(sum(states)),
    )


def _barrier():
    return option(
        positive(x + v - K), x=[x, v], x0=[100, 0], drift=[0, 1], diffusion=[[0.2 * x, 0], [1, 3]],
        barriers={x: (85, 130)}, rebate=v, parameters={K: 100},
    )  # fmt: skip


@pytest.mark.parametrize(
    ("declare", "keywords"),
    [
        (lambda: quadratic_kinked, {"steps": 400, "method": "paper"}),
        (lambda: heston, {"steps": 600}),
        (_cube, {"steps": 150}),
        (_barrier, {"steps": 1000, "sensitivities": ["K"]}),
    ],
)
def test_the_bits_do_not_depend_on_the_threads(declare, keywords, threads_used, monkeypatch):
    module = declare()
    found = [module.solve(threads=threads, **keywords) for threads in (1, 2, 3)]
    monkeypatch.setattr(compiled_loop, "_WAVE_NODES", 64)  # as a grid too large for the cache is swept
    found += [module.solve(threads=threads, **keywords) for threads in (1, 3)]
    assert len(threads_used) >= 2
    assert len({(one.y0, one.hessian0.tobytes(), *one.sensitivities.values()) for one in found}) == 1


def test_solves_from_several_threads():
    strikes = range(80, 128, 3)
    with ThreadPoolExecutor(4) as pool:
        large = [pool.submit(quadratic_kinked.solve, {"a": 2}, steps=1500) for _ in range(2)]
        found = list(pool.map(lambda strike: two_rates.solve({"K": strike}, rtol=1e-6).y0, strikes))
    assert found == pytest.approx([black_scholes(100, strike, 0.06, 0.3, 1) for strike in strikes], rel=1e-6)
    assert large[0].result().y0 == large[1].result().y0 == pytest.approx(2.5428014544, rel=1e-4)


def test_a_forked_child_can_solve_after_its_parent_used_threads():
    script = """
import multiprocessing
from benchmarks.solvers import quadratic_smooth

def solve(_):
    return quadratic_smooth.solve(steps=1500, threads=2).y0

first = solve(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(solve, range(2)) == [first] * 2)
"""
    assert python("-c", script) == "True\n"
