PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable

.PHONY: demo test test-slow test-kernels lint benchmark

demo: $(VENV)/.has-run
	$(BIN)/liverecon demo

test: $(VENV)/.has-dev
	$(BIN)/liverecon warm-up  # compiles once, for all test processes
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-slow: $(VENV)/.has-dev
	$(BIN)/liverecon warm-up
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m slow

test-kernels: $(VENV)/.has-dev
	$(BIN)/python -m pytest --numprocesses 2 -m recompiles

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/check-jsonschema --builtin-schema vendor.compose-spec docker-compose.yml

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

$(VENV)/.has-dev $(VENV)/.has-benchmark: $(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@
