PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test calibrate lint benchmark

demo: $(VENV)/.installed
	$(BIN)/bayesjax demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

calibrate: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m calibration

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
