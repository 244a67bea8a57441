PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
MINIMUM := .venv-minimum
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo kernels test test-minimum planted lint wheel bench docs docs-outputs notebooks

demo: $(READY)
	$(BIN)/noma-opt run

# Fill the kernel cache, so that no test waits for another that is compiling.
kernels: $(READY)
	$(BIN)/noma-opt compile

test: kernels
	$(BIN)/pytest $(PYTEST_ARGS)

# The tests on the oldest release of each dependency that pyproject.toml allows. It needs Python 3.11 or 3.12.
test-minimum: $(MINIMUM)/.ready
	$(MINIMUM)/bin/pytest $(PYTEST_ARGS)

# Plant each unsound change of tests/proofs/planted, one at a time, and see that the tests fail.
planted: $(READY)
	$(BIN)/python -m tests.proofs.mutate

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Build the wheel, and run it from an empty folder in a new venv.
wheel: $(READY)
	rm -rf dist
	$(BIN)/python -m build --wheel --outdir dist
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch/venv"; \
	"$$scratch/venv/bin/pip" install --quiet --no-compile dist/*.whl; \
	test -f "$$scratch"/venv/lib/python*/site-packages/noma_opt/py.typed; \
	test -f "$$("$$scratch/venv/bin/noma-opt" matlab-path)/noma_solve.m"; \
	mkdir "$$scratch/empty"; cd "$$scratch/empty"; ../venv/bin/noma-opt run

bench: $(READY)
	$(BIN)/python -m benchmarks

# The site, in build/site. It takes the notebooks' outputs as they are stored.
docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Refresh the outputs that the manual shows under its examples.
docs-outputs: $(READY)
	$(BIN)/python -m tests.manual.reader

notebooks: $(READY)
	$(BIN)/python -m tests.test_notebooks

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@

$(MINIMUM)/.ready: pyproject.toml
	$(PYTHON) -m venv $(MINIMUM)
	grep -oE '"[A-Za-z0-9_-]+>=[0-9.]+' pyproject.toml | grep -v hatchling | sed 's/"//; s/>=/==/' > $(MINIMUM)/pins.txt
	$(MINIMUM)/bin/pip install --quiet --no-compile --constraint $(MINIMUM)/pins.txt --editable '.[test,scip]'
	touch $@
