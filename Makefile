PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-cluster compiled lint stubs bench

demo: $(VENV)/.run
	$(BIN)/rowmesh solve examples/A.csv examples/b.csv --peers 4

# The tests start hundreds of processes, which PYTHONDONTWRITEBYTECODE would each make compile.
compiled: $(VENV)/.dev
	$(BIN)/python -m compileall -q peer orchestrator protos

test: compiled
	$(BIN)/pytest -n 2

test-slow: compiled
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-cluster: $(VENV)/.dev
	$(BIN)/pytest -m cluster

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python protos/generate.py --check

stubs: $(VENV)/.dev
	$(BIN)/python protos/generate.py

# Both variables pin OpenBLAS to a slow kernel, which would skew the ratios.
bench: $(VENV)/.dev
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python -m benchmarks $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.run
