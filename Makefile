PYTHON ?= python3
OLDEST_PYTHON ?= /usr/bin/python3.11
NEWEST_PYTHON ?= .venv/newest-python/usr/bin/python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest
PARALLEL := -n 3 --dist worksteal
QUICK := not slow and not deploy and not torch

.PHONY: run setup test test-oldest test-newest test-slow test-long test-deploy test-torch test-oldest-torch simulate lint bench paper

run: .venv/has-base
	$(BIN)/p2p-orchestrator run examples/sensing.toml --baselines

setup: .venv/has-base

test: .venv/has-test
	$(PYTEST) $(PARALLEL) -m "$(QUICK)" $(ARGS)

test-oldest: .venv/oldest/ready
	$(MAKE) test PYTEST=.venv/oldest/bin/pytest

test-newest: .venv/newest/ready
	.venv/newest/bin/pytest $(PARALLEL) -m "$(QUICK) and not processes" $(ARGS)

test-slow: .venv/has-test
	$(BIN)/pytest $(PARALLEL) -m "slow and not deploy and not long" $(ARGS)

test-long: .venv/has-test
	$(BIN)/pytest $(PARALLEL) -m long

test-deploy: .venv/has-test .venv/has-ray
	$(BIN)/pytest -m deploy

test-torch: .venv/has-test .venv/has-torch
	$(PYTEST) -m torch tests/neural $(ARGS)

test-oldest-torch: .venv/oldest/ready
	$(BIN)/uv pip install --quiet --python .venv/oldest --constraint .venv/oldest/lowest.txt --editable '.[torch]'
	.venv/oldest/bin/pytest -m torch tests/neural $(ARGS)

simulate: .venv/has-test
	$(BIN)/python -m tests.protocol.schedules 0 10000
	$(BIN)/python -m tests.privacy.schedules 0 20000

lint: .venv/has-lint .venv/has-figures .venv/has-ray
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

paper: .venv/has-figures
	$(BIN)/p2p-orchestrator paper $(ARGS)

.venv/has-base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	$(BIN)/python -m compileall -q p2p_agent orchestrator
	touch $@

# Each extra of pyproject.toml is installed by the first target that needs it.
.venv/has-%: .venv/has-base
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# pip takes many times as long over PyTorch's gigabytes.
.venv/has-torch: .venv/has-versions
	$(BIN)/uv pip install --quiet --python .venv --editable '.[torch,ecosystem]'
	touch $@

# Every "name>=version" of pyproject.toml is held at that very version.
.venv/oldest/ready: .venv/has-versions
	$(BIN)/uv venv --quiet --clear --python $(OLDEST_PYTHON) $(@D)
	grep -oE '"[[:alnum:]_.-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(@D)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(@D) --constraint $(@D)/lowest.txt --editable '.[test]'
	touch $@

.venv/newest/ready: .venv/has-versions $(NEWEST_PYTHON)
	$(BIN)/uv venv --quiet --clear --python $(NEWEST_PYTHON) $(@D)
	$(BIN)/uv pip install --quiet --python $(@D) --editable '.[test]'
	touch $@

.venv/newest-python/usr/bin/python3: .ci/newest-python | .venv/has-base
	.ci/newest-python .venv/newest-python
	touch $@

.PRECIOUS: .venv/has-%
