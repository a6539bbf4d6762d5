# Each target sets up what it needs in .venv. `make run ARGS="data=frozenlake"` passes settings on.
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# Succeeds on the versions of pyproject.toml's requires-python.
SUPPORTED := -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'
PYTHON ?= $(shell for each in python3 python3.13 python3.12 python3.11; do \
	$$each $(SUPPORTED) 2>/dev/null && echo $$each && exit; done; echo python3)
USABLE := $(shell $(BIN)/python $(SUPPORTED) 2>/dev/null && $(BIN)/python -c 'import pip' 2>/dev/null && echo yes)

.PHONY: run test docs rebuild

run: .venv/run.installed
	$(BIN)/qmmr-train $(ARGS)

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict

# Made anew if it is missing, broken, or of an unsupported Python.
.venv/pyvenv.cfg: $(if $(USABLE),,rebuild)
	@$(PYTHON) $(SUPPORTED) 2>/dev/null || { \
		echo "qmmr-torch needs Python 3.11 to 3.13, but $(PYTHON) gives: $$($(PYTHON) --version 2>&1)" >&2; \
		echo "Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv --clear .venv

.venv/run.installed: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) --editable .
	touch $@

# The site is built from the source's text, and so needs neither the package nor torch.
.venv/docs.installed: .venv/pyvenv.cfg constraints.txt
	$(INSTALL) mkdocs 'mkdocstrings[python]' ruff
	touch $@

# d3rlpy pins an old Gymnasium, so it and SCOPE-RL come without their dependencies. These and the test extra are what
# they import.
.venv/test.installed: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) --editable '.[test]'
	$(INSTALL) --no-deps d3rlpy structlog colorama dataclasses-json marshmallow typing-inspect scope-rl pytorch-revgrad
	touch $@ .venv/run.installed .venv/docs.installed
