PYTHON ?= python3
# The oldest JAX is tested on the oldest Python at hand.
OLDEST_PYTHON ?= $(PYTHON)
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
COMPILERS := $(VENV)-accelerators
TRAINING := convergence damping hard_cases interference long_runs remedies stalls step_rule

# A host with one device compiles other code than a host with several, so there are two
# runs. ARGS may leave one of them without a test, for which pytest's status is 5.
pytest = $(1)/python -m pytest -n 2 --devices=1 $(2); one=$$?; \
	$(1)/python -m pytest -n 2 --devices=4 $(2); \
	case $$one$$? in 00 | 05 | 50) ;; *) exit 1 ;; esac

.PHONY: example test test-full test-nudged test-constants ablations test-oldest test-accelerators test-wheel lint environments

example: $(VENV)/.examples
	$(BIN)/python examples/mnist.py $(ARGS)

test: $(VENV)/.dev
	$(call pytest,$(BIN),$(ARGS))

# With the long loops, the slow programs and the whole contract matrix.
test-full: $(VENV)/.dev
	$(call pytest,$(BIN),--full $(ARGS))

# Each test of a training run, from 20 starts that differ by a rounding error.
test-nudged: $(VENV)/.dev
	$(call pytest,$(BIN),--full --nudges=20 $(ARGS))

# A change of 1% to a named tuning constant of the optimizers must fail a test.
test-constants: $(VENV)/.dev
	PYTHONPATH=. $(BIN)/python tests/mutate.py $(ARGS)

# Switching a mechanism of auto_adagrad_norm off must fail a test or raise a loss.
ablations: $(VENV)/.dev
	$(BIN)/python -m tests.ablations $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The package's tests on the lower bounds in pyproject.toml. To save time, only the
# vital contract tests run, and none of the training loops. Their helper is left out
# with them, or the search for doctests would import it, and so all tasks.
# That JAX has a second code generator, which compiles in half the time.
test-oldest: export XLA_FLAGS = --xla_cpu_use_fusion_emitters=false
test-oldest: $(OLDEST)/.test
	$(call pytest,$(OLDEST)/bin,--thorough --ignore=tests/programs --ignore=tests/accelerators \
		$(addprefix --ignore=tests/auto/test_,$(addsuffix .py,$(TRAINING))) \
		--ignore=tests/auto/nudged.py \
		-k "not contract or vital and (extras or whiten) or opens_from" $(ARGS))

# Where the compilers cannot be installed, the tests say so and are skipped. The two
# variables keep the TPU's library from looking for a device or a metadata server.
test-accelerators: $(COMPILERS)/.test
	JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 $(COMPILERS)/bin/python -m pytest -n 2 -rs \
		--full --devices=1 tests/accelerators $(ARGS)

# The wheel, away from the checkout and with its own dependencies only.
test-wheel:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; \
	"$$scratch/bin/pip" install --quiet --no-compile .; \
	"$$scratch/bin/python" -I tests/installed.py

environments: $(VENV)/.dev $(OLDEST)/.test $(COMPILERS)/.test

# Checked first, since an environment that is made once stays.
venv = $(1) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	"$(1) is Python %d.%d, but 3.11 or later is needed. " % sys.version_info[:2] + \
	"Name another, as in: make example PYTHON=python3.13")' && $(1) -m venv $(2)

$(BIN)/python:
	@$(call venv,$(PYTHON),$(VENV))

$(OLDEST)/bin/python:
	@$(call venv,$(OLDEST_PYTHON),$(OLDEST))

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(OLDEST)/.test: pyproject.toml | $(OLDEST)/bin/python
	$(OLDEST)/bin/pip install --quiet --editable ".[test]" flax==0.12.0 \
		$$(grep '^dependencies' $< | grep -oE '[a-z]+>=[0-9.]+' | sed 's/>=/==/')
	touch $@

# Where the TPU's compiler cannot be had, the GPU's tests still run.
$(COMPILERS)/.test: pyproject.toml
	@$(call venv,$(PYTHON),$(COMPILERS))
	$(COMPILERS)/bin/pip install --quiet --editable . pytest pytest-xdist
	$(COMPILERS)/bin/pip install --quiet --editable ".[accelerators]" \
		|| $(COMPILERS)/bin/pip install --quiet --editable . "jax[cuda13-local]" \
		|| echo "The TPU's and GPU's compilers cannot be installed here."
	touch $@
