# Each target makes its own environment, in $(VENV), from $(PYTHON).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs notebooks bench clean

demo: $(VENV)/.core
	$(BIN)/jaxfusion demo

test: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n 2 --dist loadscope -m "not docs"

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-docs $(VENV)/.extra-test
	$(BIN)/mkdocs build --strict
	$(BIN)/python -m pytest -q -n 2 -m docs

# Runs the notebooks without touching them. With STORE=--inplace it stores their new outputs.
notebooks: $(VENV)/.extra-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(STORE) notebooks/*.ipynb

bench: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) site dist

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
