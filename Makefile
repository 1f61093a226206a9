PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/bin
QUICK := $(addprefix tests/,tables equations networks sampling actors/test_dealing.py storage/test_pickles.py storage/test_stored_formats.py)

.PHONY: run test quick lint docs install

run: $(VENV)/.run
	$(BIN)/ats-ray run black-scholes --shards 1 $(ARGS)

test: install
	$(BIN)/pytest -p parallel --numprocesses $(JOBS) --dist loadgroup $(ARGS)

# No Ray, no other process, and little training.
quick: install
	$(BIN)/pytest $(QUICK) $(ARGS)

# mypy and import-linter follow folders, so they are given the package as a wheel lays it out.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint && mkdir -p build/lint && cp -Rp pyproject.toml ats_ray build/lint && cp -Rp actors build/lint/ats_ray
	PATH="$$(cd $(BIN) && pwd):$$PATH" && cd build/lint && mypy --cache-dir ../mypy --package ats_ray && lint-imports --no-cache

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

install: $(VENV)/.dev

$(VENV)/.run: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $(VENV)/.run $@
