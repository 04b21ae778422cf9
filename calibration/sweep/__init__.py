"""Default fits of awkward simulated mixed models, each set beside its posterior as quadrature gives it."""
