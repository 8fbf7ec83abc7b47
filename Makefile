# `make demo` and `make test` build .venv on first use. They need Python 3.11 to 3.13 and a C
# compiler.

# The first of these that runs and is supported. A version manager's shim may exist and not run.
PYTHON ?= $(shell for python in python3.11 python3.12 python3.13 python3 python; do \
	$$python -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null \
	&& echo $$python && break; done)
NEWEST_PYTHON ?= python3.13
FLOORS ?= build/floors
VENV ?= .venv
DEVICE ?= cuda
BIN := $(VENV)/bin
# An editable install compiles the C, so it is repeated when that changes.
INSTALL_INPUTS := pyproject.toml setup.py $(shell find vlbr_torch -name '*.[ch]')

.PHONY: demo test lint newest floors gpu-check

demo: $(VENV)/.installed
	$(BIN)/vlbr demo

# Two processes of one thread: the tests' tensors are too small for threads to help.
test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q vlbr_torch
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A GPU against the CPU, with training and speeds. It installs nothing: without an environment in
# VENV, it takes the Python at hand.
gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON),python3) -m benchmarks.gpu_check --device $(DEVICE)

# Installs the wheel on the newest supported Python, which gets newer dependencies, and codes a WAV
# and an M4A with it. The environment takes 6 GB with CUDA's libraries, so it is not kept.
newest:
	environment=$$(mktemp -d) && trap 'rm -rf "$$environment"' EXIT && \
	$(NEWEST_PYTHON) -m venv "$$environment" && \
	"$$environment/bin/python" -m pip install --disable-pip-version-check --no-cache-dir --quiet . && \
	"$$environment/bin/python" -I tests/installed.py

# The tests, in an environment of its own with every lower bound of pyproject.toml as the version.
floors:
	mkdir -p $(FLOORS)
	grep -oE '[A-Za-z0-9_.-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(FLOORS)/floors.txt
	$(MAKE) test VENV=$(FLOORS) PINS='--constraint $(FLOORS)/floors.txt'

$(BIN)/pip:
	$(or $(PYTHON),$(error Python 3.11 to 3.13 was not found; name it with PYTHON=...)) -m venv $(VENV)

$(VENV)/.installed: $(INSTALL_INPUTS) | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: $(INSTALL_INPUTS) | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check $(PINS) --editable '.[dev]'
	touch $@ $(VENV)/.installed
