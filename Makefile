PYTHON ?= python3
BIN := .venv/bin
# The tests start many interpreters, each of which would have to compile the sources.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs quick test lint lint-pages

demo: .venv/.installed
	$(BIN)/rtclean demo $(ARGS)

test: .venv/.installed-dev
	$(BIN)/pytest $(ARGS)

# The estimator, the model and the readers, in about a minute: the public recordings are left out.
quick: .venv/.installed-dev
	RTCLEAN_RECORDINGS= $(BIN)/pytest -n 2 tests/estimator tests/model tests/io $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/mkdocs build

lint-pages:
	npx --yes @biomejs/biome@2.2.4 lint --error-on-warnings

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint,docs]"
	touch $@ .venv/.installed
