"""Importance densities fitted to the data, for each shape that latent variables take."""
