# Every target first makes .venv and installs what it needs. PYTHON is 3.11, 3.12 or 3.13.
PYTHON ?= python3
SIZE ?= quick
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo install test reproduce benchmark

# Train on the helicopter.
demo: install
	$(BIN)/python train.py domain=helicopter algorithm=pisrl_plus episodes=500

install: .venv/installed

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The paper's experiments, at SIZE=quick or SIZE=paper. Started again, it skips what is done.
reproduce: .venv/installed-sb3
	$(BIN)/python -m benchmarks.reproduce --size $(SIZE)

benchmark: install
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(INSTALL) .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv with the $* extra, which takes a few minutes the first time."
	$(INSTALL) ".[$*]"
	@touch .venv/installed $@
