PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BROWSER_ENV = .venv-browser

# Without cached bytecode, every import of JAX would compile it again.
unexport PYTHONDONTWRITEBYTECODE

# uv is much faster, but does not read pip's settings, so pip is the fallback.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python -e "$(1)" \
	|| $(BIN)/python -m pip install --quiet -e "$(1)"

.PHONY: demo test validate quick strict lint docs examples notebooks bench gpu gpu-report

demo: $(VENV)/.core
	$(BIN)/cppjax compare cppjax/datasets/nile.csv --plot nile.png

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not slow"

# The report's tests need Firefox and geckodriver. If they are not installed, micromamba fetches them from conda-forge.
validate: $(VENV)/.dev $(if $(shell command -v geckodriver),,$(BROWSER_ENV))
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal -m slow

quick: $(VENV)/.test
	$(BIN)/pytest -q -n auto --maxprocesses 4 -m quick

strict: export JAX_NUMPY_RANK_PROMOTION = raise
strict: export JAX_NUMPY_DTYPE_PROMOTION = strict
strict: export JAX_TRANSFER_GUARD = disallow
strict: export JAX_DEFAULT_PRNG_IMPL = rbg
strict: quick

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

examples: $(VENV)/.dev
	$(BIN)/python -m validation.manual

notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m validation.notebooks notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

# It installs nothing, since a machine with a card may have no network. JAX must be there, with its CUDA plugin.
gpu:
	$(PYTHON) -m benchmarks.gpu $(ARGS)

# The CUDA plugin would look for a card in every process, so it has an environment of its own.
gpu-report:
	$(MAKE) .venv-gpu/.gpu-report VENV=.venv-gpu
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 .venv-gpu/bin/python -m benchmarks.gpu_report $(ARGS)

$(BROWSER_ENV):
	micromamba create --quiet --yes --prefix ./$@ --channel conda-forge firefox geckodriver gtk3 alsa-lib fonts-conda-forge

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv

$(VENV)/.core: pyproject.toml | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.dev $(VENV)/.test $(VENV)/.bench $(VENV)/.notebooks $(VENV)/.gpu-report: $(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(call install,.[$*])
	touch $@
