"""The experiment as validated, typed values."""
