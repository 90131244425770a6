PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-extended test-shapes test-all test-floors lint notebooks site papers scoreboard accuracy bench bench-tiny

demo: $(VENV)/has-core
	$(BIN)/jaxuq demo

PYTEST = $(BIN)/pytest -q -rs -n auto --maxprocesses 4 --dist worksteal

test: $(VENV)/has-test
	$(PYTEST) -m "not extended and not exhaustive"

test-extended: test-shapes $(VENV)/has-test-extended
	$(PYTEST) -m "extended and not exhaustive"

# The core's quick tests again, with every call checked against its annotated shapes.
SHAPE_PACKAGES = numerics distributions inputs gp model fitting integrals
SHAPE_TESTS = kriging cokriging moments functional likelihood

test-shapes: $(VENV)/has-test
	$(BIN)/pytest -q -m "not extended and not exhaustive" \
		--jaxtyping-packages=$$(printf 'jaxuq.%s,' $(SHAPE_PACKAGES))shapes.checked \
		tests/shapes_are_checked.py $(SHAPE_TESTS:%=tests/test_%.py)

test-all: test-shapes $(VENV)/has-test-extended
	$(PYTEST)

# A part of the quick suite that leans on the dependencies. Old releases may call what newer ones
# deprecate.
FLOOR_TESTS = cli display inputs journal model_files plots scikit_learn simulators tables

test-floors: .venv-floors/has-floors
	.venv-floors/bin/python -c "import distributed, skfem"
	.venv-floors/bin/pytest -q -rs -m "not extended and not exhaustive" \
		-W ignore::DeprecationWarning $(FLOOR_TESTS:%=tests/test_%.py)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	! grep -rnw --include="*.py" __import__ jaxuq

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/execute.py $(WRITE) notebooks/*.ipynb

site: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

papers: $(VENV)/has-opensees
	$(BIN)/python benchmarks/papers.py --write

# OPTIONS="--only papers --seeds 5" runs a part; see benchmarks/scoreboard.py.
scoreboard: $(VENV)/has-test
	$(BIN)/python benchmarks/scoreboard.py run $(OPTIONS)

# What the scoreboard does not cover: peers, and the intervals of fitted models.
accuracy: .venv-bench/has-peers
	.venv-bench/bin/python benchmarks/calibration.py
	.venv-bench/bin/python benchmarks/bands.py
	.venv-bench/bin/python benchmarks/forms.py
	.venv-bench/bin/python benchmarks/gradient_data.py
	.venv-bench/bin/python benchmarks/questions.py
	.venv-bench/bin/python benchmarks/many_inputs.py
	.venv-bench/bin/python benchmarks/bounds.py
	.venv-bench/bin/python benchmarks/failure.py
	.venv-bench/bin/python benchmarks/densities.py
	.venv-bench/bin/python benchmarks/reliability_design.py
	.venv-bench/bin/python benchmarks/minima.py
	.venv-bench/bin/python benchmarks/posteriors.py
	.venv-bench/bin/python benchmarks/fields.py --parts fits studies
	.venv-bench/bin/python benchmarks/pboxes.py

bench: .venv-bench/has-peers
	.venv-bench/bin/python benchmarks/speed.py
	.venv-bench/bin/python benchmarks/scoring_speed.py
	.venv-bench/bin/python benchmarks/study_speed.py
	.venv-bench/bin/python benchmarks/step_speed.py
	.venv-bench/bin/python benchmarks/goal_steps.py
	.venv-bench/bin/python benchmarks/limits.py
	.venv-bench/bin/python benchmarks/cokriging_peers.py
	.venv-bench/bin/python benchmarks/ak_mcs_speed.py
	.venv-bench/bin/python benchmarks/gradient_speed.py
	.venv-bench/bin/python benchmarks/core_speed.py
	.venv-bench/bin/python benchmarks/workers.py
	.venv-bench/bin/python benchmarks/fields.py --parts large

# Every script at its smallest, two at a time, to show that it still runs.
bench-tiny: $(VENV)/has-test
	grep -l __main__ benchmarks/*.py | xargs -t -P 2 -I {} $(BIN)/python {} --tiny

.venv-bench/has-peers: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install -q -e ".[fem]" -r benchmarks/requirements.txt
	touch $@

.venv-floors/has-floors: pyproject.toml tests/floors.py
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/python tests/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/pip install -q -e . -r .venv-floors/floors.txt pytest pytest-xdist xlsxwriter
	touch $@

$(VENV)/has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

EXTRAS = docs lint notebooks opensees test test-extended

$(EXTRAS:%=$(VENV)/has-%): $(VENV)/has-%: $(VENV)/has-core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
