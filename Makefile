PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The paper's own digits, where you have them: make reproduce PATTERNS=digits.txt
PATTERNS ?= digits
OUT ?= outputs/reproduce

.PHONY: install run test test-long lint bench kills reproduce reproduce-cnn reproduce-obc reproduce-tln

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test,lint,joblib,optuna,submitit]'
	touch $@

run: install
	$(BIN)/shem-train

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m 'not long'

test-long: install
	$(BIN)/pytest -n 2 --dist worksteal -m long

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m scripts.bench $(PARTS)

kills: install
	$(BIN)/python -m scripts.kills

reproduce: install
	$(BIN)/python -m scripts.reproduce --patterns '$(PATTERNS)' --out '$(OUT)'

reproduce-cnn reproduce-obc reproduce-tln: reproduce-%: install
	$(BIN)/python -m scripts.reproduce --patterns '$(PATTERNS)' --out '$(OUT)' --paper-only $*
