PYTHON ?= python3
BIN := .venv/bin
ARGS ?=

.PHONY: run test test-slow lint docs core-wheel

run: .venv/.installed
	$(BIN)/python -m pbco_dist.run +sweep=dims $(ARGS)

# A file's tests share their fixtures. Tests start many processes, which would each compile the source where Python may
# not write bytecode, and in each of which OpenBLAS would start threads that spin.
pytest = $(BIN)/python -m compileall -q pbco_dist jobs && OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --no-loadscope-reorder

test: .venv/.installed-dev
	$(pytest) -m "not slow" -n 2 --dist loadfile $(ARGS)

# Three processes, because much of a test with Ray is waiting. Tests that only use the cluster share one.
test-slow: .venv/.installed-dev
	$(pytest) -m slow -n 3 --dist loadgroup $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	.ci/check-docs-types
	$(BIN)/lint-imports --no-cache

# A warning, such as one of a broken link, fails the build.
docs: .venv/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo Open build/site/index.html

# The learner without the lab, for a service.
core-wheel: | $(BIN)/uv
	rm -rf build/core dist/core && mkdir -p build/core
	cp -R pbco_dist build/core/ && rm -r build/core/pbco_dist/lab && cp .ci/core.toml build/core/pyproject.toml
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist/core build/core/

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
