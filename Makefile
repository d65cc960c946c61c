PYTHON ?= python3
VENV ?= .venv
PINS ?= --constraint requirements.lock
BIN := $(VENV)/bin

.PHONY: install demo test test-core test-slow test-spark35 lint docs lock bench

install: $(VENV)/.installed

$(VENV)/.runs: pyproject.toml requirements.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable '.[spark]' $(PINS)
	touch $@

$(VENV)/.installed: $(VENV)/.runs
	$(BIN)/pip install --quiet --editable '.[spark,dev]' $(PINS)
	-$(BIN)/fairrec setup
	touch $@

demo: $(VENV)/.runs
	$(BIN)/fairrec demo

# A Spark session mostly waits on one thread, so two of them share the files.
test: install
	$(BIN)/pytest -n 2 --dist loadfile

test-core: install
	$(BIN)/pytest tests/core

test-slow: install
	$(BIN)/pytest -m slow

# pyspark 3.5's Connect extra holds NumPy below 2, which newer pyarrow refuses without declaring it.
test-spark35:
	$(MAKE) test VENV=.venv-spark35 PINS="'pyspark==3.5.*' 'delta-spark==3.3.*' 'pyarrow<22'"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install
	$(BIN)/python -m fairrec_spark.cli.reference > docs/reference/options.md
	$(BIN)/mkdocs build --strict

# Keeps the versions that still fit. To move on, give UPGRADE=--upgrade.
lock: install
	$(BIN)/uv pip compile pyproject.toml --extra spark --extra dev --universal --python-version 3.10 --no-annotate --quiet $(UPGRADE) \
		--custom-compile-command 'make lock' --output-file requirements.lock

bench: install
	$(BIN)/python -m benchmarks
