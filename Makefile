# Every target sets up what it needs, in .venv. To choose the interpreter: make test PYTHON=...
BIN := .venv/bin
PYTEST := -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test slow quick lowest lint docs notebooks benchmark benchmark-short forecasts pins

demo: .venv/.core
	$(BIN)/bayes-bm demo

test: .venv/.dev
	$(BIN)/pytest $(PYTEST) -m "not slow"

quick: test

slow: .venv/.dev
	$(BIN)/pytest $(PYTEST) -m slow

# Proves the lower bounds in pyproject.toml. The test tools need not be old, so they come second.
lowest: | $(BIN)/uv
	$(BIN)/uv venv -q --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest --resolution lowest-direct -e ".[dask]"
	$(BIN)/uv pip freeze -q --python .venv-lowest --exclude-editable > .venv-lowest/pins.txt
	$(BIN)/uv pip install -q --python .venv-lowest -c .venv-lowest/pins.txt -e ".[dev]"
	.venv-lowest/bin/bayes-bm demo --out .venv-lowest/demo
	.venv-lowest/bin/pytest $(PYTEST) -m "not slow"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build -q -W -E -c docs -d site/doctrees . site/html
	cp site/html/README.html site/html/index.html

notebooks: .venv/.notebooks
	$(BIN)/jupyter lab notebooks

benchmark: .venv/.benchmarks
	$(BIN)/python benchmarks/release.py
	$(BIN)/python benchmarks/run.py

benchmark-short: .venv/.benchmarks
	$(BIN)/python benchmarks/run.py --short

forecasts: .venv/.benchmarks
	$(BIN)/python benchmarks/forecasts.py

# Moves constraints.txt to the newest versions that pyproject.toml allows.
pins: $(BIN)/uv
	$(BIN)/uv pip compile -q pyproject.toml --all-extras --universal --python-version 3.12 \
		--upgrade --no-header --no-annotate -o constraints.txt

$(BIN)/uv:
	python="$$(PYTHON='$(PYTHON)' sh scripts/find-python.sh)" && "$$python" -m venv .venv
	$(BIN)/python -m pip install -q uv

# Compiled bytecode saves ten seconds on the first import.
INSTALL := $(BIN)/uv pip install -q --python $(BIN)/python --compile-bytecode -c constraints.txt

.venv/.core: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) -e .
	@$(BIN)/python -m compileall -q bayes_bm
	@touch $@

.venv/.dev .venv/.docs .venv/.notebooks .venv/.benchmarks: .venv/.%: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) -e ".[$*]"
	@touch $@
