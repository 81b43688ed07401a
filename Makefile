# Each target sets up .venv first, and again whenever pyproject.toml changes.
PYTHON ?= python3
BIN := .venv/bin
unexport PYTHONDONTWRITEBYTECODE

.PHONY: swarm test lint bench

swarm: .venv/.run
	$(BIN)/slacerd swarm $(ARGS)

# Tests start hundreds of daemons, and mostly wait for them: so they run side by side.
test: .venv/.test
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

bench: .venv/.bench
	$(BIN)/python -m bench $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

# Compiling every module of these would take longer than fetching them, and few are ever imported.
.venv/.test .venv/.lint .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]'
	@touch $@ .venv/.run

# pip is the last thing that venv makes, so a half-made environment is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("slacerd needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
