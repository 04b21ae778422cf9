"""What is computed from a posterior's draws: predictions, pointwise densities and the sections of a report."""
