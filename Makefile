PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-slow test-containers lint docs

demo: $(VENV)/.installed
	$(VENV)/bin/fedsp demo saddle

test: $(VENV)/.test
	$(VENV)/bin/pytest -n 3 -m "not slow"

test-slow: $(VENV)/.test
	$(VENV)/bin/pytest -n 2 -m slow

test-containers: $(VENV)/.test
	VENV=$(VENV) .ci/containers

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/mypy
	$(VENV)/bin/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(VENV)/bin/lint-imports

docs: $(VENV)/.dev
	$(VENV)/bin/mkdocs build --site-dir build/manual

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet -e .
	$(VENV)/bin/python -m compileall -q fedsp
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: $(VENV)/.installed
	$(VENV)/bin/pip install --quiet -e ".[$*]"
	touch $@
