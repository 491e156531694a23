PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: install demo test lint validate bench notebooks

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/bayesdemand run soda-tax --out out/soda-tax

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(TESTS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m slow
	$(BIN)/python -m validation $(STUDIES)

bench: $(READY)
	$(BIN)/python -m benchmarks $(CASES)

notebooks: $(READY)
	$(BIN)/python notebooks/run.py
