# Each target makes its own virtual environment, so Python 3.11 or newer is all that is needed.
PYTHON ?= python3

.PHONY: demo test check docs benchmarks

demo: .venv-demo/ready
	.venv-demo/bin/nuvgym run flappy

# Tests of an extra that is not installed are skipped.
# `make test EXTRAS=test,peers,cluster,rl,datasets,contrib` runs them all.
EXTRAS ?= test,peers
comma = ,
TEST_READY = .venv-test/ready-$(subst $(comma),-,$(EXTRAS))

test: $(TEST_READY)
	.venv-test/bin/nuvgym compile
	.venv-test/bin/python -m pytest -n 2

check: $(TEST_READY)
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

# Builds the manual in site/, and fails on any warning. It uses the pictures that docs/tools/pictures.py stored.
docs: .venv-docs/ready
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" mkdocs build --strict

benchmarks: $(TEST_READY)
	.venv-test/bin/python -m pip install -e ".[benchmarks]"
	.venv-test/bin/python -m pip install --no-deps tinympc mpc flappy-bird-gymnasium
	.venv-test/bin/python -m benchmarks

.venv-%/bin/python:
	$(PYTHON) -m venv .venv-$*

.venv-demo/ready: pyproject.toml | .venv-demo/bin/python
	.venv-demo/bin/python -m pip install -e .
	touch $@

.venv-docs/ready: pyproject.toml | .venv-docs/bin/python
	.venv-docs/bin/python -m pip install -e ".[docs]"
	touch $@

$(TEST_READY): pyproject.toml | .venv-test/bin/python
	.venv-test/bin/python -m pip install -e ".[$(EXTRAS)]"
	touch $@
