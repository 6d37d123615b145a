PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo docs test validate validate-papers lint benchmark setup

demo: $(VENV)/.installed
	$(BIN)/python docs/demo_data.py results/synthetic.csv
	$(BIN)/jaxmort forecast results/synthetic.csv --out results/demo --overwrite

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

validate: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m validation

validate-papers: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m papers

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/peers.py

setup: $(VENV)/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ $(VENV)/.installed
