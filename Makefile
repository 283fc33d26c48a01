# Each target sets up what it needs in .venv. Choose the interpreter with `make test PYTHON=python3.13`.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --quiet --numprocesses=auto --maxprocesses=8 --dist=loadgroup

.PHONY: demo test slow lint examples docs bench
.PRECIOUS: $(VENV)/has-%

demo: $(VENV)/has-plot
	$(BIN)/ssmjax demo

test: $(VENV)/has-test
	$(PYTEST) -m "not example and not slow"

# The tests that run long chains of a sampler, long fits or many commands.
slow: $(VENV)/has-test
	$(PYTEST) -m "slow and not example"

# The docs, the notebooks and the quick mode of the benchmarks.
examples: $(VENV)/has-test
	$(PYTEST) -m example

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, as a site in site/. A broken link or an unknown name fails the build.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.toolkit
	$(BIN)/python -m benchmarks.vectors
	$(BIN)/python -m benchmarks.first_answer
	$(BIN)/python -m benchmarks.fit
	$(BIN)/python -m benchmarks.gradients
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.troubles
	$(BIN)/python -m benchmarks.hierarchy
	$(BIN)/python -m benchmarks.papers

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "ssmjax needs Python 3.11 or later: name one with PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
