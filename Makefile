# Each target makes its own environment, in $(VENV), from $(PYTHON).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
# The tests compile many equal programs, and the same ones again in the next run. `make clean`
# empties this cache.
CACHED := JAX_COMPILATION_CACHE_DIR="$${JAX_COMPILATION_CACHE_DIR:-$(CURDIR)/.jax_cache}" \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0

.PHONY: install demo test test-slow test-lowest lint docs pictures notebooks bench bench-jobs bench-gpu clean

# All that lint, docs, test and notebooks need, so that they can then run side by side.
install: $(addprefix $(VENV)/.extra-,lint docs test notebooks)

demo: $(VENV)/.core
	$(BIN)/jaxfusion demo

test: $(VENV)/.extra-test
	$(CACHED) $(BIN)/python -m pytest -q -n 2 --dist loadscope -m "not docs and not slow"

# The other tests, or with SLOW=... those in some files. The second command compiles as users do,
# where the rest save time by optimising less.
test-slow: $(VENV)/.extra-test
	$(CACHED) $(BIN)/python -m pytest -q -n 2 --dist loadscope -m "slow and not docs" $(SLOW)
	$(BIN)/python -m pytest -q --optimise tests/methods/test_contract.py::TestWeightedMeasurement

# The README's example, the command, a robust design, and all that leans on pandas or matplotlib, on
# the lowest versions that pyproject.toml allows. These have wheels for Python 3.11 and 3.12 only.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest -q "tests/test_docs.py::test_page[README.md]" tests/cli/test_app.py \
		tests/methods/robust/test_design.py::test_the_computed_example tests/io/logs \
		tests/io/test_clock.py tests/plotting

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.extra-docs $(VENV)/.extra-test
	$(BIN)/mkdocs build --strict
	$(CACHED) $(BIN)/python -m pytest -q -n 2 -m docs

# Redraws each picture in docs/images from the Python block that it follows.
pictures: $(VENV)/.extra-test
	$(BIN)/python -m pytest -q -n 2 tests/test_docs.py::test_page --pictures

# Runs the notebooks without touching them. With STORE=--inplace it stores their new outputs.
notebooks: $(VENV)/.extra-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(STORE) notebooks/*.ipynb

bench: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks

bench-jobs: $(VENV)/.extra-bench
	$(BIN)/python -m benchmarks jobs

# Needs Python 3.12 or later on Linux, and no GPU.
bench-gpu: $(VENV)/.extra-bench-gpu
	JAX_PLATFORMS=cpu $(BIN)/python -m benchmarks.gpu

clean:
	rm -rf $(VENV) $(LOWEST) site dist .jax_cache

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install -q -c $(LOWEST)/constraints.txt -e '.[robust]' pytest hypothesis
	touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
