# Each target sets up what it needs in .venv. `make test` finds the reference data through RACER_REFERENCE.
PYTHON ?= python3
DEVICE ?= real
BIN := .venv/bin
# One worker more than there are cores, since many tests wait for other programs.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses $$(($$(nproc) + 1)) --maxprocesses 6 --dist worksteal
EMULATED := --picks 1000 --cores 2 --command '$(PYTHON) -m emulated_gpu'
SHELL_SCRIPTS := .ci/run $(wildcard scripts/*.sh relion_job_templates/cluster/*.sh)
DIST ?= dist

.PHONY: demo test wheel gpu lint clean

demo: .venv/base
	$(BIN)/relion-racer demo demo

test: .venv/test
	$(BIN)/python -m compileall -q relion_racer # or each job that a test starts may compile it again
	$(PYTEST)

# auditwheel finds the oldest glibc that can load the compiled core, and tags the wheel with it.
wheel: .venv/wheel
	plain=$$(mktemp -d) && $(BIN)/hatchling build --target wheel --directory $$plain && \
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --wheel-dir $(DIST) $$plain/*.whl && rm -r $$plain

# For a machine with a GPU and no network: it installs nothing, and uses the CuPy and pytest of $(PYTHON).
gpu: export PYTHONPATH := $(CURDIR):$(CURDIR)/tests$(if $(PYTHONPATH),:$(PYTHONPATH))
gpu:
	$(PYTHON) -c 'from relion_racer.compiled.build import compile_builds; compile_builds()'
	$(PYTHON) -m pytest --noconftest tests/execution/test_gpu_agrees.py -k $(DEVICE); tests=$$?; \
	$(PYTHON) -m benchmarks.gpu $(if $(filter emulated,$(DEVICE)),$(EMULATED)) && exit $$tests

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/shellcheck $(SHELL_SCRIPTS)
	$(BIN)/hadolint docker/Dockerfile

clean:
	rm -rf .venv demo dist

.venv/base: pyproject.toml $(shell find relion_racer -name '*.[ch]')
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/test .venv/lint .venv/wheel: .venv/base
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	touch $@
