# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks benchmark

demo: $(VENV)/with-nothing
	$(BIN)/ipfb demo --overwrite

test: $(VENV)/with-test $(VENV)/peers
	$(BIN)/pytest -n auto --maxprocesses 4

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

notebooks: $(VENV)/with-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

benchmark: $(VENV)/with-test
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# Their own pins would downgrade matplotlib, Numba and numpy, so the test extra has what they need.
$(VENV)/peers: Makefile | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps blimpy setigen 'pyuvdata>=3.2.9'
	touch $@

$(VENV)/with-%: pyproject.toml setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(filter-out [nothing],[$*])'
	touch $@
