PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest

.PHONY: example test test-oldest test-wheel lint

example: $(VENV)/.examples
	$(BIN)/python examples/mnist.py $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The package's tests on the lower bounds in pyproject.toml.
test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/python -m pytest -n 2 --ignore=tests/programs $(ARGS)

# The wheel, away from the checkout and with its own dependencies only.
test-wheel:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; \
	"$$scratch/bin/pip" install --quiet --no-compile .; \
	"$$scratch/bin/python" -I tests/installed.py

$(BIN)/python $(OLDEST)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(OLDEST)/.test: pyproject.toml | $(OLDEST)/bin/python
	$(OLDEST)/bin/pip install --quiet --editable ".[test]" flax==0.12.0 \
		$$(grep '^dependencies' $< | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/')
	touch $@
