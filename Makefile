PYTHON ?= python3
BIN := .venv/bin
ARGS ?=

.PHONY: run test lint docs

run: .venv/.installed
	$(BIN)/python -m pbco_dist.run +sweep=dims $(ARGS)

# Three processes, because much of a test with Ray is waiting. A file's tests share their fixtures.
# The tests start hundreds of processes, which would each compile the source where Python may not write bytecode,
# and in each of which OpenBLAS would start threads that spin.
test: .venv/.installed-dev
	$(BIN)/python -m compileall -q pbco_dist jobs
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A warning, such as one of a broken link, fails the build.
docs: .venv/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo Open build/site/index.html

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(0 if (3, 11) <= sys.version_info[:2] <= (3, 13) else "Python 3.11 to 3.13 is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

# uv installs in seconds. pip takes minutes, but it knows of mirrors that only pip is configured for.
install = $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python -c constraints.txt -e $(1) \
	|| $(BIN)/python -m pip install --quiet -c constraints.txt -e $(1)

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,'.[dev]')
	touch $@ .venv/.installed
