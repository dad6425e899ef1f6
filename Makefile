PYTHON ?= python3
BIN := .venv/bin
LOCK := requirements-dev.lock

.PHONY: demo test lint bench soak firmware lock clean

demo: .venv/.core
	$(BIN)/acqd demo

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

firmware:
	$(MAKE) -C drivers/firmware

# Keeps the pinned versions where it can. Delete the lock file first to upgrade them all.
lock: .venv/.core
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --extra all --group dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file $(LOCK)

clean:
	rm -rf .venv build dist drivers/firmware/build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml $(LOCK) | $(BIN)/python
	$(BIN)/pip install --quiet --constraint $(LOCK) --editable .
	touch $@

.venv/.dev: .venv/.core
	$(BIN)/pip install --quiet --requirement $(LOCK)
	touch $@
