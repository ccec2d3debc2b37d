# Every target first makes .venv and installs what it needs. PYTHON is 3.11, 3.12 or 3.13.
# TORCH=cpu takes torch without CUDA. docs/install.md has the same steps without make.
PYTHON ?= python3
SIZE ?= quick
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable
TORCH_VERSION := $(shell sed -n 's/^torch==//p' constraints.txt)
LOWEST_TORCH ?= $(TORCH_VERSION)
LOWEST := .venv-lowest
# The packages are large, so their bytecode is written only as they are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo install test check warm-fused warm-torch test-slow test-lowest reproduce benchmark

# Train PI-SRL on the helicopter.
demo: install
	$(BIN)/python train.py domain=helicopter sigma=9e-3

install: .venv/installed

# Numba compiles while the extras are installed and the code is checked.
test: .venv/installed
	$(MAKE) --jobs 3 warm-fused check warm-torch
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

check: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# This only fills a cache, so an error is left for the tests to report.
warm-fused warm-torch: warm-%:
	-$(BIN)/python -m tests.warm_up $*

warm-torch: .venv/installed-test

# The tests that `test` leaves out for their time.
test-slow: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 -m slow

# The tests, or those in TESTS, with the lowest versions that pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest $(or $(TESTS),--numprocesses 2 --dist worksteal)

# The paper's experiments, at SIZE=quick or SIZE=paper. Started again, it skips what is done.
reproduce: .venv/installed-sb3
	$(BIN)/python -m benchmarks.reproduce --size $(SIZE)

benchmark: .venv/installed-sb3
	$(BIN)/python -m benchmarks.speed

# The version of a Python, or nothing if it does not start or is not one that we support.
supported = $(filter 3.11 3.12 3.13,$(shell $(1) -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null))

define make_venv
	$(if $(call supported,$(PYTHON)),,$(error $(PYTHON) is not Python 3.11, 3.12 or 3.13. Name one, as in: make PYTHON=python3.12))
	$(PYTHON) -m venv --clear $(1)
endef

ifeq ($(TORCH),cpu)
take_torch = $(1)/bin/python -m pip install torch==$(2) --index-url https://download.pytorch.org/whl/cpu
else ifeq ($(shell uname),Linux)
take_torch = @echo "On Linux, torch brings about 3 GB of CUDA libraries. To do without them, press Ctrl-C and add TORCH=cpu."
endif

# A .venv is made anew if its Python is gone, unsupported or not the one asked for, or has no pip.
FOUND := $(if $(wildcard $(BIN)/pip),$(call supported,$(BIN)/python))
ASKED := $(if $(filter file,$(origin PYTHON)),$(FOUND),$(call supported,$(PYTHON)))
ifeq ($(filter $(ASKED),$(FOUND)),)
.PHONY: .venv/pyvenv.cfg
endif

.venv/pyvenv.cfg:
	$(call make_venv,.venv)

.venv/installed: pyproject.toml constraints.txt .venv/pyvenv.cfg
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(call take_torch,.venv,$(TORCH_VERSION))
	$(INSTALL) . --no-compile
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt .venv/pyvenv.cfg
	@echo "Installing into .venv with the $* extra, which takes a few minutes the first time."
	$(call take_torch,.venv,$(TORCH_VERSION))
	$(INSTALL) ".[$*]" --no-compile
	@touch .venv/installed $@

$(LOWEST)/installed: pyproject.toml constraints.txt tests/lowest_versions.py
	$(call make_venv,$(LOWEST))
	$(LOWEST)/bin/python tests/lowest_versions.py $(LOWEST_TORCH) > $(LOWEST)/constraints.txt
	$(call take_torch,$(LOWEST),$(LOWEST_TORCH))
	$(LOWEST)/bin/python -m pip install --no-compile --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	@touch $@

-include field.mk
