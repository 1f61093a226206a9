PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin

.PHONY: run test quick lint install

run: $(VENV)/.run
	$(BIN)/ats-ray run black-scholes $(ARGS)

test: install
	$(BIN)/pytest $(ARGS)

# mypy and import-linter follow folders, so they are given the package as a wheel lays it out.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint && mkdir -p build/lint && cp -Rp pyproject.toml ats_ray build/lint && cp -Rp actors build/lint/ats_ray
	cd build/lint && $(BIN)/mypy --cache-dir ../mypy --package ats_ray && $(BIN)/lint-imports --no-cache

install: $(VENV)/.dev

$(VENV)/.run: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $(VENV)/.run $@
