PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint bench-setup

demo: .venv/.run
	@$(BIN)/dbsmooth demo $(ARGS)

test: .venv/.dev
	$(BIN)/python -m tests.warm
	$(BIN)/pytest -n 3 --dist worksteal -m "not slow" $(ARGS)

test-slow: .venv/.dev
	$(BIN)/python -m tests.warm
	$(BIN)/pytest -n 4 --dist loadgroup -m slow $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench-setup: .venv/.bench

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dbsmooth needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
