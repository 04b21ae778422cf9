# A virtual environment keeps its programs in Scripts on Windows, where make runs under Git Bash or MSYS2.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
BIN := .venv/$(SCRIPTS)
PYTEST = env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal --durations 15

.PHONY: run test mypy pytest floors windows calibrate bench

run: .venv/installed
	$(BIN)/bpm run configs/tour.yaml

# mypy uses one core, so the tests begin beside it.
test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory --jobs 2 mypy pytest

mypy: .venv/installed-test
	$(BIN)/mypy

pytest: .venv/installed-test
	$(PYTEST)

# The tests again, on the lowest versions that pyproject.toml allows.
floors: BIN := .venv-floors/$(SCRIPTS)
floors:
	$(PYTHON) -m venv --clear .venv-floors
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --resolution lowest-direct --editable ".[test]"
	$(PYTEST)

# The tests of commands, files and resuming, on Windows builds under Wine. The script says what it needs.
# Dask waits for Windows' coarse clock to stand still, which Wine's never does, so its tests are left out.
windows:
	PYTHON=$(PYTHON) tests/windows/run.sh --quiet -k "not scheduler" \
		tests/files tests/execution tests/workflow/test_resume.py tests/cli

calibrate: .venv/installed
	$(BIN)/python -m calibration.sweeps.references
	$(BIN)/python -m calibration
	$(BIN)/python -m calibration.means

# Name some with ONLY="diffusion reading". `particles` needs an older NumPy, so it has its own environment.
bench: .venv-peers/installed .venv-particles/installed
	BPM_PARTICLES_PYTHON=.venv-particles/$(SCRIPTS)/python .venv-peers/$(SCRIPTS)/python -m benchmarks $(ONLY)

define install
	$(PYTHON) -m venv $(@D)
	$(@D)/$(SCRIPTS)/python -m pip install --quiet $(1)
	touch $@
endef

.venv/installed: pyproject.toml
	$(call install,--editable .)

# Most modules are never imported, and compiling them all is half of the install.
.venv/installed-test: pyproject.toml
	$(call install,--no-compile --editable ".[test]")

.venv-peers/installed: pyproject.toml
	$(call install,--editable ".[peers]")

.venv-particles/installed:
	$(call install,particles)
