PYTHON ?= python3
VENV ?= .venv
SLOW ?= slow
BIN := $(VENV)/bin
# Idle BLAS threads spin, and would take the cores from the compiler.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo wheel docs notebooks test lint test-fast test-slow test-oldest test-colab sweep benchmarks accelerator

demo: $(VENV)/.has-experiments
	$(BIN)/python -m experiments.boston_ridge --trials 1

wheel: | $(BIN)/python
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	@ls dist/*.whl

# Builds the manual in site/. A broken link or anchor, or a page outside the navigation, fails it.
# The pages open from the disk, but searching them needs `mkdocs serve`.
docs: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

notebooks: $(VENV)/.has-test
	$(BIN)/python -m tests.notebooks.runs

test: lint test-fast

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy reads the installed JAX's annotations, so each environment needs its own run.
test-fast: $(VENV)/.has-test
	$(BIN)/mypy
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m "$(SLOW)"

# Pins every lower bound in pyproject.toml, in an environment of its own. It needs Python 3.11.
# pytest no longer collects the generator of checks that the oldest scikit-learn gives it.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(VENV)-oldest/pins.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -c $(VENV)-oldest/pins.txt -e ".[test]"
	$(subst $(BIN),$(VENV)-oldest/bin,$(PYTEST)) -m oldest \
		--ignore tests/sklearn_estimators/test_conventions.py

# The notebooks' first cell in environments like Colab's, which needs Python 3.13 and PyPI.
test-colab: wheel
	$(BIN)/python -m tests.notebooks.colab dist/*.whl

sweep: $(VENV)/.has-test
	$(BIN)/python -m tests.sweep

benchmarks: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks

# Installs nothing, since a machine with a GPU is often offline. Pass flags as ARGS="--quick".
accelerator:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.accelerator $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	"jsketch needs Python 3.11 or later: run make with PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
