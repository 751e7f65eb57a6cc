PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-oldest test-newest lint bench

demo: $(VENV)/installed-base
	$(BIN)/distdeim demo

test: $(VENV)/installed-test
	$(BIN)/pytest -q --numprocesses auto --maxprocesses 4

# These start clusters and kill processes at the right moment, so they need the cores to themselves.
ALONE := tests/faults tests/batch tests/engine

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -q -m slow --numprocesses auto --maxprocesses 4 $(addprefix --ignore ,$(ALONE))
	$(BIN)/pytest -q -m slow $(ALONE)

# The whole job, on exactly the lower bounds of pyproject.toml and on the newest Python with wheels.
MAIN_JOB := tests/api tests/readers tests/convert tests/store tests/sensors tests/cli/test_commands.py
NEWEST_PYTHON ?= python3.14

test-oldest: $(VENV)/installed-test
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt ".[test]"
	.venv-oldest/bin/pytest -q $(MAIN_JOB)

test-newest: $(VENV)/installed-test
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --only-binary :all: ".[test]" anndata
	.venv-newest/bin/pytest -q $(MAIN_JOB)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict distdeim
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/installed-bench
	$(BIN)/python -m workflows.benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml distdeim/kernels/kernels.c | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
