# Each target sets up what it needs in $(VENV); only Python 3.11+ and a C compiler must be there.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := setup.py pyproject.toml $(wildcard src/*)

.PHONY: demo test lint bench clean

demo: $(VENV)/extra-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/extra-test
	$(BIN)/python -m pytest

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint src/*
	$(BIN)/mypy

bench: $(VENV)/extra-bench
	$(BIN)/python -m bench

clean:
	rm -rf $(VENV) build dist wheelhouse output *.egg-info pocs_fast/_kernels/*.so

$(VENV)/ready:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pocs_fast needs Python 3.11+: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip
	touch $@

$(VENV)/built: $(VENV)/ready $(KERNELS)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# An extra's packages are installed by name, so that the kernels are not compiled again.
$(VENV)/extra-%: $(VENV)/built
	$(BIN)/python tools/extra.py $* > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
