PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS ?= accuracy currents paper speed assimilation scale dashboard

.PHONY: demo test lint bench bytecode clean

demo: $(VENV)/.has-plot
	$(BIN)/plfe demo plfe-demo --overwrite

test: $(VENV)/.has-test $(VENV)/.compiled bytecode
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every benchmark runs, and the status says whether any of them missed a target.
bench: $(VENV)/.has-bench $(VENV)/.compiled bytecode
	status=0; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

clean:
	rm -rf $(VENV) plfe-demo

# Once here, and not in each of the tests' processes at the same time.
$(VENV)/.compiled: $(shell find plfe -name '*.py') | $(VENV)/.has-plot
	$(BIN)/python -c "import plfe; plfe.regrid(plfe.demo_ocean(), refine=2, extend=1)"
	touch $@

# An ordinary install has bytecode, and an editable one has none where Python may not write it.
bytecode: | $(BIN)/python
	$(BIN)/python -m compileall -q plfe pipeline

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
