PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint accuracy

demo: $(VENV)/has-core
	$(BIN)/python examples/borehole.py

test: $(VENV)/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not exhaustive"

test-all: $(VENV)/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

accuracy: $(VENV)/has-core
	$(BIN)/python benchmarks/moments.py

$(VENV)/has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/has-test $(VENV)/has-lint: $(VENV)/has-%: $(VENV)/has-core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
