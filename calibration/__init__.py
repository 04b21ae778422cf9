"""Simulation-based calibration of every model and sampler. `python -m calibration` runs it."""
