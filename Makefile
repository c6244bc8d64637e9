PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install $(PIP_FLAGS) --constraint constraints.txt --editable
# Without cached bytecode, each worker would compile every test and its imports again on every run.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

EXECUTE ?= true

.PHONY: demo test test-oldest quick triton lint docs

demo: .venv/.installed
	$(BIN)/grammar-torch demo

test: .venv/.installed-dev
	$(PYTEST)

test-oldest:
	$(PYTHON) -I tests/oldest.py $(OLDEST_FLAGS)

quick: .venv/.installed-dev
	$(PYTEST) --quick

triton: .venv/.installed-dev
	$(PYTEST) --triton tests/kernels/gpu
	$(PYTEST) --triton --quick tests/chart
	$(BIN)/python -m benchmarks.gpu_builds

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	rm -rf build/pages
	mkdir -p build/pages/docs
	cp -R README.md notebooks docs/site/style.css build/pages
	cp -R docs/*.md docs/explanations docs/guides docs/pictures docs/reference build/pages/docs
	PATH="$(CURDIR)/$(BIN):$$PATH" EXECUTE=$(EXECUTE) NO_MKDOCS_2_WARNING=1 mkdocs build

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt peers.txt | $(BIN)/pip
	$(INSTALL) '.[dev]'
	$(BIN)/python -m pip install $(PIP_FLAGS) --no-deps --requirement peers.txt
	touch $@ .venv/.installed
