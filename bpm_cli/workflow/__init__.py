"""What the commands and the Python API do: prepare an experiment, then check, tune or run it."""
