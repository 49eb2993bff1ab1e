PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# With a worker on each core, BLAS threads only compete. Work stealing keeps a file's fixtures together.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-all quick lint docs notebooks lock benchmark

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

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env -c docs -d $(VENV)/doctrees . site

notebooks: $(VENV)/.has-docs
	$(BIN)/python notebooks/run.py

lock: $(VENV)/.has-lint
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --upgrade \
		--extra test --extra lint --extra docs --no-header --no-annotate pyproject.toml --output-file requirements.lock

# The rivals that it times ask for older libraries than the lock has.
benchmark: $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python benchmarks/rivals.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayesmort needs Python 3.11 or later: run make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

# The stamp .has-NAME says that the package is installed with the extra NAME.
$(VENV)/.has-%: pyproject.toml requirements.lock | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint requirements.lock \
		--editable ".$(if $(filter core,$*),,[$*])"
	touch $@
