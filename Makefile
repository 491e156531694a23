PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST_TESTS ?= tests/data tests/study/test_command_line.py tests/graph tests/inference tests/saved
READY := $(VENV)/.installed
RESULTS ?= out/validation/$(shell git describe --always --dirty 2>/dev/null)

.PHONY: install demo test test-long test-lowest lint validate validate-tests validate-studies bench notebooks docs

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,dev]"
	touch $@

demo: $(READY)
	$(BIN)/bayesdemand run soda-tax --out out/soda-tax

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(TESTS)

# The manual's examples, and tests that compile a sampler of their own or refit many times.
test-long: $(READY)
	$(BIN)/python -m pytest -q -n 2 -m "long and not slow" $(TESTS)

# The same install, with every dependency at the lowest version that pyproject.toml allows.
test-lowest:
	test -x .venv-lowest/bin/python || $(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[test]"
	.venv-lowest/bin/python -m pytest -q -n 2 --dist loadfile $(LOWEST_TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Finished parts are kept in $(RESULTS), so a second run on the same commit goes on where the first stopped.
validate: validate-tests validate-studies

validate-tests: $(patsubst %.py,$(RESULTS)/%.passed,$(shell grep -rl mark.slow tests --include='*.py'))

$(RESULTS)/%.passed: %.py | $(READY)
	$(BIN)/python -m pytest -q -n 2 -m slow $<
	mkdir -p $(@D) && touch $@

validate-studies: $(READY)
	$(BIN)/python -m validation --resume --out $(RESULTS) $(STUDIES)

bench: $(READY)
	$(BIN)/python -m benchmarks $(CASES)

notebooks: $(READY)
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

# Any warning, such as a broken link, fails the build.
docs: $(READY)
	rm -rf docs/reference out/manual
	$(BIN)/sphinx-build -q --fail-on-warning --conf-dir docs . out/manual
	@echo "Open out/manual/index.html"
