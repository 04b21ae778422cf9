PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test calibrate bench

run: .venv/installed
	$(BIN)/bpm run configs/tour.yaml

test: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

calibrate: .venv/installed
	$(BIN)/python -m calibration

# Name some with ONLY="diffusion reading". `particles` needs an older NumPy, so it has its own environment.
bench: .venv-peers/installed .venv-particles/installed
	BPM_PARTICLES_PYTHON=.venv-particles/bin/python .venv-peers/bin/python -m benchmarks $(ONLY)

define install
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(1)
	touch $@
endef

.venv/installed: pyproject.toml
	$(call install,--editable .)

.venv/installed-test: pyproject.toml
	$(call install,--editable ".[test]")

.venv-peers/installed: pyproject.toml
	$(call install,--editable ".[peers]")

.venv-particles/installed:
	$(call install,particles)
