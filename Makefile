PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-cluster test-image venv compiled lint stubs bench

demo: $(VENV)/.run
	$(BIN)/rowmesh solve examples/A.csv examples/b.csv --peers 4

# The tests start hundreds of processes, which PYTHONDONTWRITEBYTECODE would each make compile.
compiled: $(VENV)/.dev
	$(BIN)/python -m compileall -q peer orchestrator protos

# BLAS threads spin while they wait for a core that the other worker has, which can make a test ten
# times slower. Work stealing keeps most files, and the peers that their tests share, on one worker.
test: compiled
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

test-slow: compiled
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# These tests wait a lot, so two files run at a time if they have an image to share: the one that
# `make test-image` has built under the tag ROWMESH_TEST_IMAGE. The sites' file runs alone, since its
# slow link can lose a connection on a crowded machine.
SITES := tests/cluster/test_compose_sites.py
test-cluster: $(VENV)/.dev
ifdef ROWMESH_TEST_IMAGE
	$(BIN)/pytest -m cluster tests/cluster --ignore $(SITES) -n 2 --dist loadfile
	$(BIN)/pytest -m cluster $(SITES)
else
	$(BIN)/pytest -m cluster tests/cluster
endif

test-image: venv
	$(BIN)/python tests/cluster/product_image.py $(or $(ROWMESH_TEST_IMAGE),$(error Set ROWMESH_TEST_IMAGE to a tag))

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

venv: $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.run
