# Each target sets up what it needs in $(VENV); only Python 3.11+ and a C compiler must be there.
PYTHON ?= python3
VENV ?= .venv
FREE_THREADED ?= python3.14t
# The release that `make bench` compares with.
EARLIER := 75578b8
BIN := $(VENV)/bin
# cython-lint and auditwheel call other tools of the environment by name.
export PATH := $(abspath $(BIN)):$(PATH)
KERNELS := setup.py pyproject.toml $(wildcard src/*)
# The kernels in $(VENV) serve this machine alone, so a build that it cannot run is left out.
BUILDS := $(if $(shell grep -sL avx512f /proc/cpuinfo),POCS_FAST_BUILDS=$${POCS_FAST_BUILDS:-avx2})

.PHONY: demo docs gallery test lint bench weights wheel test-wheel test-sanitized test-clang test-serial test-free-threaded test-arm clean

demo: $(VENV)/built $(VENV)/extra-demo
	$(BIN)/python examples/demo.py

# The reference is read from the source, so the kernels need not be built.
docs: $(VENV)/extra-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

gallery: $(VENV)/built $(VENV)/extra-demo
	$(BIN)/python tools/draw_gallery.py

test: $(VENV)/built $(VENV)/extra-test
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4

lint: $(VENV)/extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint src/*
	$(BIN)/mypy

bench: $(VENV)/built $(VENV)/extra-bench $(VENV)/earlier/built
	POCS_FAST_EARLIER=$(abspath $(VENV)/earlier) $(BIN)/python -m bench $(NAMES)

# The settings of malloc keep it from returning each step's memory to the system.
weights: $(VENV)/built $(VENV)/extra-train
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=2000000000 MALLOC_MMAP_THRESHOLD_=1000000000 \
		$(BIN)/python -m tools.noise_training

# `build` makes the sdist, then the wheel from it.
wheel: $(VENV)/extra-wheel
	rm -rf dist wheelhouse
	$(BIN)/python -m build . > $(VENV)/build.log 2>&1 || { cat $(VENV)/build.log; exit 1; }
	$(BIN)/auditwheel repair --strip --wheel-dir wheelhouse dist/*.whl

test-wheel: wheel
	tools/test_wheel.sh wheelhouse/*.whl

# It needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user.
test-arm: $(VENV)/extra-wheel
	tools/test_arm.sh $(abspath $(BIN))/python

# It runs all tests but those of the two packages that have no wheel for such a Python.
test-free-threaded:
	$(FREE_THREADED) -m venv $(VENV)/free-threaded
	$(FREE_THREADED) tools/extra.py test | grep -v -e astropy -e cvxpy > $(VENV)/free-threaded.txt
	$(VENV)/free-threaded/bin/python -m pip install --quiet --requirement $(VENV)/free-threaded.txt
	tools/test_build.sh free-threaded $(abspath $(VENV))/free-threaded/bin/python

test-sanitized test-clang test-serial: $(VENV)/extra-test
	tools/test_build.sh $(@:test-%=%) $(abspath $(BIN))/python

clean:
	rm -rf $(VENV) build dist wheelhouse output *.egg-info pocs_fast/_kernels/*.so

$(VENV)/ready:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pocs_fast needs Python 3.11+: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip
	touch $@

$(VENV)/built: $(VENV)/ready $(KERNELS)
	$(BUILDS) $(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/earlier/built: $(VENV)/ready
	mkdir -p $(@D)
	git archive $(EARLIER) | tar -x -C $(@D)
	$(BIN)/python -m pip install --quiet setuptools Cython
	cd $(@D) && $(BUILDS) python setup.py --quiet build_ext --inplace > build.log
	touch $@

# An extra's packages are installed by name, so that the kernels are not compiled again.
$(VENV)/extra-%: $(VENV)/ready pyproject.toml
	$(BIN)/python tools/extra.py $* > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
