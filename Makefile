PYTHON ?= python3
BIN := .venv/bin
BENCH := .venv-bench/bin

.PHONY: demo test golden figures study bench

demo: .venv/.demo
	$(BIN)/symbsde solve examples/quadratic.py --model quadratic_smooth --rtol 1e-6

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

# A few modules stand for all. The tests compile the other examples as they need them.
GOLDEN := american_put heston regimes two_rates uncertain_volatility
golden: .venv/.dev
	rm -f generated/*.py
	$(BIN)/symbsde compile $(GOLDEN:%=examples/%.py)

figures: .venv/.dev
	$(BIN)/python -m benchmarks.figures

study: .venv/.dev
	OMP_NUM_THREADS=1 SYMBSDE_CLOCK=work $(BIN)/python -m benchmarks.error_study reserved --each 12 --seed 2044
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.error_study reserved_wide --each 12 --seed 2041 --seconds 20

bench: .venv-bench/.bench
	OMP_NUM_THREADS=1 $(BENCH)/python -m benchmarks.against_peers --plot docs/figures/work_precision.png
	OMP_NUM_THREADS=1 $(BENCH)/python -m benchmarks.scaling
	OMP_NUM_THREADS=1 $(BENCH)/python -m benchmarks.sweeps
	OMP_NUM_THREADS=1 $(BENCH)/python -m benchmarks.market
	OMP_NUM_THREADS=1 $(BENCH)/python -m benchmarks.control
	OMP_NUM_THREADS=1 $(BENCH)/python -m benchmarks.systems
	$(BENCH)/python -m benchmarks.dimensions

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[plot,xarray,excel]"
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@

# Apart, since the peers hold some libraries back.
.venv-bench/.bench: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	$(BENCH)/pip install -q -e ".[bench]"
	touch $@
