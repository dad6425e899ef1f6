PYTHON ?= python3
BIN := .venv/bin
LOCK := requirements-dev.lock
MINUTES ?= 30
KILLS ?= 1000
BENCHMARKS ?= decode_speed decode_quality peak_speed pipeline digitizer follow answers dead_time \
	view long_run listing tune campaign_memory many_runs
FAST_TESTS ?= tests/test_*.py tests/analysis/peaks tests/decoding tests/methods tests/runs tests/storage/text

.PHONY: demo kernels test test-fast test-windows lint bench soak wheel-check firmware lock clean

demo: .venv/.core
	$(BIN)/acqd demo

# Compiled once here, so that no test's timeout has to cover it.
kernels: .venv/.core
	$(BIN)/python -c "import acqd.decoding; acqd.decoding.compile_kernels()"

# The tests start hundreds of processes, which cached bytecode speeds up.
test: .venv/.dev kernels
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile

test-fast: .venv/.dev kernels
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile $(FAST_TESTS)

# Under Wine. It needs the Debian packages wine, wine64 and gcc-mingw-w64-x86-64-win32.
test-windows: .venv/.dev
	$(BIN)/python -m tests.windows.wine build/windows
	ACQD_WINE=build/windows $(BIN)/pytest tests/windows

# No test imports the benchmarks, so the last line checks that they still load.
lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -c "$(foreach name,$(BENCHMARKS) soak kills validation.__main__,import benchmarks.$(name);)"

# Run it on a machine that is doing nothing else.
bench: .venv/.dev
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

soak: .venv/.dev
	$(BIN)/python -m benchmarks.soak --minutes $(MINUTES)
	$(BIN)/python -m benchmarks.kills --kills $(KILLS)

# The demo as a user meets it: from a wheel, outside the checkout, with nothing compiled.
wheel-check: .venv/.dev
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT \
		&& $(BIN)/python -m build --no-isolation --outdir "$$work" . >/dev/null \
		&& $(BIN)/python -m venv "$$work/env" && cd "$$work" \
		&& env/bin/pip install --quiet --only-binary :all: ./*.whl && env/bin/acqd demo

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
