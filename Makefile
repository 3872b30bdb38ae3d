# Each target sets up what it needs. Choose the interpreter with `make run PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin
# The reference formats its signatures with ruff, which it looks for on the path.
BUILD_SITE := $(BIN)/python docs/site.py && PATH="$(CURDIR)/$(BIN):$$PATH" zensical build --clean --strict
SUDO = $(if $(filter 0,$(shell id -u)),,sudo)
# Only the modules that are used get compiled, on first import, so their bytecode must be kept.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

.PHONY: run test slow lowest docs format bench clients gymnax bench-jax devices

run: .venv/.ppo
	$(BIN)/token-envs compare

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BUILD_SITE)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

slow: .venv/.dev
	$(BIN)/pytest -m slow --numprocesses auto --maxprocesses 4 --dist worksteal

# The lowest versions that pyproject.toml allows. That torch is a download of some gigabytes.
lowest: | $(BIN)/python
	$(BIN)/python -m venv .venv/lowest
	$(BIN)/python tests/lowest.py > .venv/lowest/constraints.txt
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/constraints.txt --editable ".[test]"
	.venv/lowest/bin/pytest --numprocesses auto --maxprocesses 4

docs: .venv/.docs
	$(BUILD_SITE)
	@echo "Open site/index.html"

format: .venv/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

bench: .venv/.peers
	$(BIN)/python benchmarks/speed.py

# Tianshou needs an older pandas than the tests pin, so the client libraries live apart.
clients: | $(BIN)/python
	$(BIN)/python -m venv .venv/clients
	.venv/clients/bin/pip install --quiet --editable ".[clients]" $$(grep ^torch== constraints.txt)
	.venv/clients/bin/pytest tests/envs/test_wrappers.py tests/test_manual.py -k "tianshou or minari or torchrl or rllib"

# gymnax needs an older Gymnasium than the tests pin, so it lives apart too, with rejax.
.venv/gymnax/bin/pytest: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m venv .venv/gymnax
	.venv/gymnax/bin/pip install --quiet --editable ".[gymnax]" $$(grep -E '^(jax|torch)==' constraints.txt)
	@touch $@

gymnax: .venv/gymnax/bin/pytest
	$< tests/envs/test_jax.py -k "gymnax or rejax"

bench-jax: .venv/gymnax/bin/pytest
	.venv/gymnax/bin/python benchmarks/compiled.py

# The AVR compiler and simulator come from Debian or Ubuntu, unless they are there already.
devices: .venv/.dev
	@command -v avr-gcc >/dev/null && command -v simavr >/dev/null || \
		{ $(SUDO) apt-get update && $(SUDO) apt-get install --yes gcc-avr avr-libc simavr; }
	$(BIN)/python -m venv .venv/esphome
	.venv/esphome/bin/pip install --quiet $$(grep ^esphome== constraints.txt)
	$(BIN)/pytest -m slow --capture=no tests/agents/sensors/firmware

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv .venv

# One stamp for each extra that has been installed.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing token-envs[$*] into .venv; the first time takes a few minutes."
	$(INSTALL) ".[$*]"
	@touch $@
