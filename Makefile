PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK := tests/mcmc tests/compiling tests/numerics tests/data tests/io tests/saving tests/test_results.py \
	tests/test_package.py tests/trends/test_inputs.py tests/panel/kernels/test_collapsed.py
# Compiled samplers outlast a run, so an edit compiles again only those that it can reach.
export BAYESJAX_TEST_CACHE ?= $(abspath $(VENV))/compiled

.PHONY: demo test test-fast examples test-quick test-oldest calibrate coverage lint benchmark gpu docs figures

demo: $(VENV)/.installed
	$(BIN)/bayesjax demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

test-fast: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal --fast

examples: $(VENV)/.installed-test $(VENV)/.installed-notebooks
	$(BIN)/pytest -q -n 2 --dist worksteal -m examples

# A quick part of the tests, for another Python with other versions of JAX and ArviZ.
test-quick: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal $(QUICK)

# The same, with every run-time dependency at its lower bound.
test-oldest: $(VENV)/.installed-test
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install --quiet --python $(VENV)-oldest --resolution lowest-direct --editable .
	$(BIN)/uv pip install --quiet --python $(VENV)-oldest --editable ".[test]"
	$(VENV)-oldest/bin/pytest -q -n 2 --dist worksteal $(QUICK)

# Each part is a target of its own, such as `make calibrate-svar`.
PARTS := kernels fits discrete-fits families terms panel spatial svar trends shared
PART_kernels := tests/panel/kernels tests/panel/mixtures
PART_fits := tests/panel/calibration -k "not discrete"
PART_discrete-fits := tests/panel/calibration -k discrete
PART_families := tests/panel/families
PART_terms := tests/panel/terms tests/panel/prepare
PART_panel := tests/panel $(addprefix --ignore tests/panel/,kernels mixtures calibration families terms prepare)
PART_shared := tests $(addprefix --ignore tests/,panel spatial svar trends)

calibrate: $(addprefix calibrate-,$(PARTS))

calibrate-%: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m calibration $(or $(PART_$*),tests/$*)

coverage: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks.coverage.panel
	$(BIN)/python -m benchmarks.coverage.panel --grid discrete
	for family in feedback scenarios panel_var spatial svar trends; do $(BIN)/python -m benchmarks.coverage.$$family || exit; done

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/python tools/gather_pages.py
	$(BIN)/zensical build --clean --strict

# Runs the manual's examples and the notebooks again, and stores what they print and draw.
figures: $(VENV)/.installed-notebooks
	$(BIN)/python tools/refresh_examples.py

benchmark: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks

# It installs nothing, since a machine with a GPU has its own JAX and may have no network.
gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
