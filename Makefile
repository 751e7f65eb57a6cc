PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Only a small share of the installed modules is ever imported, and Python compiles those on the way.
INSTALL := -m pip install --quiet --no-compile

# The tests start hundreds of interpreters. Without bytecode, each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-slow-parallel test-slow-serial docs test-docs bench
.PHONY: lint lint-platforms lint-workflows
.PHONY: install-oldest install-newest test-oldest test-newest

demo: $(VENV)/installed-base
	$(BIN)/distdeim demo

PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal

test: $(VENV)/installed-test
	$(BIN)/pytest -q $(PARALLEL)

# These start clusters and kill processes at the right moment, so they must not wait for a core.
SERIAL := tests/faults tests/batch tests/runtime

test-slow:
	$(MAKE) test-slow-parallel
	$(MAKE) test-slow-serial

test-slow-parallel: $(VENV)/installed-dev
	$(BIN)/pytest -q -m slow $(PARALLEL) $(addprefix --ignore ,$(SERIAL))

test-slow-serial: $(VENV)/installed-dev
	$(BIN)/pytest -q -m slow $(SERIAL)

# The whole job, on exactly the lower bounds of pyproject.toml and on the newest Python with wheels.
MAIN_JOB := tests/api tests/io tests/store tests/sensors tests/cli/test_commands.py
NEWEST_PYTHON ?= python3.14

install-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/bounds.txt
	.venv-oldest/bin/python $(INSTALL) --constraint .venv-oldest/bounds.txt ".[test]"

install-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python $(INSTALL) --upgrade --only-binary :all: ".[test]" anndata

# They import the checkout, whose kernels the main environment's installation compiles.
test-oldest test-newest: test-%: install-% $(VENV)/installed-test
	.venv-$*/bin/pytest -q $(MAIN_JOB)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict distdeim
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/docstrings.py

# mypy knows which functions of the standard library each system lacks.
lint-platforms: $(VENV)/installed-dev
	$(BIN)/mypy --strict --platform win32 --cache-dir .mypy_cache/win32 distdeim
	$(BIN)/mypy --strict --platform darwin --cache-dir .mypy_cache/darwin distdeim

ACTIONLINT ?= actionlint

lint-workflows:
	$(ACTIONLINT) .github/workflows/*.yml

# The pages of the API are generated afresh, so that none outlives the name that it describes.
docs: $(VENV)/installed-docs
	rm -rf docs/reference/generated build/docs
	$(BIN)/sphinx-build --fail-on-warning --quiet docs build/docs

# `make test` and `make test-slow` together run these too.
test-docs: $(VENV)/installed-dev
	$(BIN)/pytest -q -m "" $(PARALLEL) tests/test_docs.py tests/test_docstrings.py \
		tests/test_notebooks.py tests/cli/test_help.py

bench: $(VENV)/installed-bench
	$(BIN)/python -m workflows.benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml $(wildcard distdeim/kernels/*.c) | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
