"""A diffusion observed at discrete times."""
