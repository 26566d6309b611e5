# Every target sets up what it needs in .venv. That takes Python 3.10 or later and a C++17 compiler.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := setup.py $(shell find csrc liftcore -name '*.[ch]pp' -o -name '*.pyx' -o -name '*.pxi')
FORMATTED := $(shell find csrc -type f)

.PHONY: demo test lint format bench build

demo: build .venv/has-demo
	$(BIN)/python examples/demo.py

test: build .venv/has-test
	$(BIN)/python -m pytest

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(FORMATTED)

format: .venv/has-lint
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(FORMATTED)

# DATA=folder adds the Middlebury pairs: see docs/benchmarks.md.
bench: build .venv/has-bench
	$(BIN)/python -m bench.kernels
	$(BIN)/python -m bench.lifting $(if $(DATA),--data "$(DATA)")
	$(BIN)/python -m bench.stereo $(if $(DATA),--data "$(DATA)")

build: .venv/built

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	@touch $@

.venv/has-%: pyproject.toml .venv/ready
	$(BIN)/python -m pip install --quiet --group $*
	@touch $@

.venv/installed: .venv/has-build
	@echo "Compiling the kernels: this takes a few minutes, once."
	PYTHONWARNINGS=ignore $(BIN)/python -m pip install --quiet --no-build-isolation --editable .
	@touch $@ .venv/built

.venv/built: $(KERNELS) | .venv/installed
	@[ -z "$$(find $(KERNELS) -newer $@)" ] || $(BIN)/python setup.py --quiet build_ext --inplace
	@touch $@

.PRECIOUS: .venv/has-%
