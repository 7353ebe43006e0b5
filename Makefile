PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
# Halves the time of tests that do little but compile.
FAST_COMPILE := XLA_FLAGS=--xla_cpu_use_fusion_emitters=false

.PHONY: example test test-oldest test-wheel lint environments

example: $(VENV)/.examples
	$(BIN)/python examples/mnist.py $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --ignore=tests/contract $(ARGS)
	$(FAST_COMPILE) $(BIN)/python -m pytest -n 2 tests/contract $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The package's tests on the lower bounds in pyproject.toml. To save time, the
# contract suite takes only the configurations with momentum and weight decay.
test-oldest: $(OLDEST)/.test
	$(FAST_COMPILE) $(OLDEST)/bin/python -m pytest -n 2 --ignore=tests/programs \
		-k "not contract or extras" $(ARGS)

# The wheel, away from the checkout and with its own dependencies only.
test-wheel:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; \
	"$$scratch/bin/pip" install --quiet --no-compile .; \
	"$$scratch/bin/python" -I tests/installed.py

environments: $(VENV)/.dev $(OLDEST)/.test

$(BIN)/python $(OLDEST)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(OLDEST)/.test: pyproject.toml | $(OLDEST)/bin/python
	$(OLDEST)/bin/pip install --quiet --editable ".[test]" flax==0.12.0 \
		$$(grep '^dependencies' $< | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/')
	touch $@
