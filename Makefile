PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# With a worker on each core, BLAS threads only compete. Work stealing keeps a file's fixtures together.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-all quick lint benchmark

demo: $(VENV)/.has-core
	$(BIN)/bayesmort forecast --seed 1 --out forecast

test: $(VENV)/.has-test
	$(PYTEST) -m "not long"

test-all: $(VENV)/.has-test
	$(PYTEST)

quick: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayesmort needs Python 3.11 or later: run make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# The stamp .has-NAME says that the package is installed with the extra NAME.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
