PYTHON ?= python3
BIN := .venv/bin
USABLE := .venv/.usable
READY := .venv/.installed
LOWEST ?= build/lowest
TESTS ?= tests
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo julia test test-slow test-lowest lint benchmark

# pyoed alone, without the extras and the tools of development.
$(USABLE): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(USABLE)

demo: $(USABLE)
	$(BIN)/pyoed demo

julia: $(USABLE)
	$(BIN)/pyoed setup

test: lint
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

# The oldest release of each direct dependency that pyproject.toml allows and that has a wheel, which petab lacks.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: --no-binary petab \
		--requirements pyproject.toml --extra arviz --extra dask --extra sbml "hatchling>=1.27" "pytest>=8"
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --no-deps --editable .
	touch $@

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/fatou lint julia
	$(BIN)/fatou format --check julia

benchmark: $(READY)
	$(BIN)/python -m benchmarks
