PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo demo-serve test test-slow test-lowest home-assistant micropython lint bench fuzz clean

demo: $(VENV)/.has-run
	@$(BIN)/tinyipfix-mediator demo

demo-serve: $(VENV)/.has-run
	@$(BIN)/tinyipfix-mediator demo --serve

# Both compile first, as an install does, so that each of many daemons need not.
test: $(VENV)/.has-test
	@$(BIN)/python -m compileall -q mediator
	$(BIN)/pytest --numprocesses 3 $(ARGS)

test-slow: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses 3 -m slow $(ARGS)

# `make test`, with each dependency at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)/.has-test
	@mkdir -p build
	$(BIN)/python tools/requirements.py kafka >build/lowest.txt
	$(MAKE) test VENV=build/lowest PINS='--constraint build/lowest.txt'

# For its test. pip would take over ten minutes to find a set of versions.
home-assistant: $(VENV)/.has-test
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/home-assistant
	$(BIN)/uv pip install --quiet --python build/home-assistant -r tests/data/home-assistant.txt
	mkdir -p build/bin && ln -sf ../home-assistant/bin/hass build/bin/hass

# For the exporter's tests, where the system has none. Debian has it from release 13 on.
micropython:
	micromamba create --quiet --yes --prefix $(CURDIR)/build/micropython --channel conda-forge micropython
	mkdir -p build/bin && ln -sf ../micropython/bin/micropython ../micropython/bin/mpy-cross build/bin/

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-bench
	@$(BIN)/python -m compileall -q mediator
	$(BIN)/python -m bench $(ARGS)

fuzz: $(VENV)/.has-run
	$(BIN)/pip install --quiet atheris
	$(BIN)/python tools/fuzz.py $(ARGS)

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --prefer-binary --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --prefer-binary $(PINS) --editable '.[$*]'
	@touch $@
