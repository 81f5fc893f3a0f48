PYTHON ?= python3
BIN := .venv/bin
CORE_TESTS := $(patsubst %,tests/test_%.py,games transitions network reference belief planner lanes deadline python_games model_files)

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/coplayer play pursuit-evasion --agent 1 --seed 4 --seconds 0.05 --pause 0.1
	$(BIN)/python examples/compare.py

# The second run checks every array index in compiled code.
test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n 2 --dist loadfile -m "not slow" $(CORE_TESTS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch .venv/installed $@
