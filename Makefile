# Every target sets up what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs guide tutorials benchmarks paper clean

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A marker file for each extra that has been installed.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/.plot $(VENV)/.examples
	$(BIN)/xdiffcast outlook example:sst --season MAM --out demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx -q -W --keep-going -b html docs docs/_build

guide: $(VENV)/.docs
	$(BIN)/python ci/guide.py

tutorials: $(VENV)/.docs
	$(BIN)/python ci/tutorials.py --write

benchmarks: $(VENV)/.benchmark
	for name in skill bounded series moving tails outlooks targets outside chaos local turbulence threads speed default_speed growth cluster out_of_core; do $(BIN)/python -m benchmarks.$$name || exit 1; done

paper: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks.paper

clean:
	rm -rf $(VENV) docs/_build dist demo
