# Each target does all its own set-up. ARGS go to the command: make demo ARGS="--workload incast"
BIN := .venv/bin
DEMO := scripts/with-lab.sh $(BIN)/flowround demo --open-connections --baseline sized

.PHONY: demo install install-dev test test-kernel lint bench

# With ARGS it runs the one demo that they describe.
demo: install
ifeq ($(ARGS),)
	@$(DEMO) --workload restores --duration 15s --picture flowround-restores.png
	@echo
endif
	@$(DEMO) --fastest --queues $(ARGS)

install:
	@scripts/set-up.sh

install-dev:
	@scripts/set-up.sh dev

# Two runs, so that only the tests that need a switch go into the lab's namespaces, or get sudo.
# Those go one at a time, since two emulations would disturb each other.
test:
	@scripts/set-up.sh test
	$(BIN)/pytest -m "not switch" -n auto --maxprocesses 4 --dist loadfile $(ARGS)
	scripts/with-lab.sh $(BIN)/pytest -m switch -p no:cacheprovider $(ARGS)

# The tests that need no speed, on the kernel's datapath, and the agent's. They run in a virtual
# machine if this one has no module. ARGS replace them: make test-kernel ARGS=tests/agent/test_holding.py
AGENT_TESTS := $(patsubst %,tests/agent/test_%.py,buffers holding services containers marking)
test-kernel: install-dev
	scripts/with-kernel-datapath.sh $(BIN)/python -m flowround_lab.namespaces \
		$(BIN)/pytest -p no:cacheprovider -sv $(or $(ARGS),tests/switch/test_kernel_datapath.py $(AGENT_TESTS))

lint: install-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install-dev
	scripts/with-lab.sh $(BIN)/python -m benchmarks $(ARGS)
