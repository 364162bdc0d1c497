PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
BENCHMARKS ?= accuracy currents paper speed archives conservation unstructured assimilation gridding scale dashboard release
# What an old library is likeliest to break: its private interfaces, results, files and clusters.
OLDEST_TESTS := tests/io/netcdf tests/release tests/test_import_hook.py tests/cf/test_units.py \
	$(shell find tests -name 'test_*internals.py') \
	tests/cli/test_running.py tests/io/write/test_writer.py tests/io/formats/test_geotiff.py

.PHONY: demo test test-oldest ready lint docs reference pictures notebooks bench bytecode clean

demo: $(VENV)/.has-plot
	$(BIN)/plfe demo plfe-demo --overwrite

test: ready
	$(BIN)/python -m pytest -n 2 --dist loadfile --durations 10

ready: $(VENV)/.has-test $(VENV)/.compiled bytecode

# Every dependency at the lower bound that pyproject.toml declares. It needs the oldest Python too.
test-oldest: $(OLDEST)/.installed
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/kernels PYTHONDONTWRITEBYTECODE= \
		$(OLDEST)/bin/python -m pytest -q --disable-warnings -p no:cacheprovider $(OLDEST_TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a searchable site in site/. Any warning or broken link fails the build.
docs: reference
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

reference: $(VENV)/.has-docs
	$(BIN)/python docs/tools/reference.py

pictures: $(VENV)/.has-test
	$(BIN)/python docs/tools/pictures.py $(PICTURES)

notebooks: $(VENV)/.has-test
	$(BIN)/python docs/tools/notebooks.py

# Every benchmark runs, and the status says whether any of them missed a target.
bench: $(VENV)/.has-bench $(VENV)/.compiled bytecode
	status=0; for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

clean:
	rm -rf $(VENV) $(OLDEST) plfe-demo site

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

$(OLDEST)/.installed: pyproject.toml .ci/lower_bounds.py
	python=$$($(PYTHON) .ci/find_python.py oldest) && "$$python" -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/lower_bounds.py > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/bounds.txt \
		--editable ".[cluster,dashboard,geo,parquet,remote]" pytest hypothesis
	touch $@
