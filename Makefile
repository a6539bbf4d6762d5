# Each target sets up what it needs in .venv. `make run ARGS="data=frozenlake"` passes settings on.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test

run: .venv/run.installed
	$(BIN)/qmmr-train $(ARGS)

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

.venv/run.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

# d3rlpy pins an old Gymnasium, so it comes without its dependencies. These and the test extra are what it imports.
.venv/test.installed: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable '.[test]'
	$(INSTALL) --no-deps d3rlpy structlog colorama dataclasses-json marshmallow typing-inspect
	touch $@ .venv/run.installed
