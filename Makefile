PYTHON ?= python3
BIN := .venv/bin
# For PyTorch's much smaller CPU build on Linux: make demo TORCH_INDEX=https://download.pytorch.org/whl/cpu
TORCH_INDEX ?=
INSTALL_TORCH := $(BIN)/pip install --quiet $(if $(TORCH_INDEX),--index-url $(TORCH_INDEX))
# One thread per worker: processes that each use every core slow one another down many times over.
ONE_THREAD := OMP_NUM_THREADS=1
PYTEST := -m pytest --numprocesses 2 --dist worksteal --quiet

.PHONY: install demo test test-slow test-oldest lint

install: .venv/installed

# The tested PyTorch has no build for some platforms, such as macOS 13. Those get the newest that they have.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL_TORCH) "$$(grep '^torch==' constraints.txt)" || $(INSTALL_TORCH) "$$(grep -o 'torch>=[^"]*' pyproject.toml)" \
		|| { echo "No PyTorch that torchdenoise can use was found for this platform. See docs/install.md."; exit 1; }
	grep -v '^torch==' constraints.txt > .venv/constraints.txt
	$(BIN)/pip install --quiet --constraint .venv/constraints.txt --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --constraint .venv/constraints.txt --editable ".[dev]"
	touch $@

demo: .venv/installed
	$(BIN)/torchdenoise run out=results/demo overwrite=true

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m slow

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest_versions.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install --quiet $(if $(TORCH_INDEX),--extra-index-url $(TORCH_INDEX)) \
		--constraint .venv-oldest/constraints.txt --editable ".[all]" pytest pytest-xdist hypothesis
	touch $@

test-oldest: .venv-oldest/installed
	$(ONE_THREAD) .venv-oldest/bin/python $(PYTEST) -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
