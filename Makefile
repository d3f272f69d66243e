# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks benchmark

demo: $(VENV)/with-nothing
	$(BIN)/ipfb demo --overwrite

# The tests' processes fill the cores, so BLAS gets no threads.
test: $(VENV)/with-test $(VENV)/peers
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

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

# pip would compile bytecode on one core, and for libraries' own tests too. A few files that
# nothing imports do not compile. The dev extra includes the test extra.
$(VENV)/with-%: pyproject.toml setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.$(filter-out [nothing],[$*])'
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib baseband_ipfb || true
	touch $@ $(if $(filter dev,$*),$(VENV)/with-test)
