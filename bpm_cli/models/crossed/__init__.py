"""Mixed models with any number of grouping factors, whose coefficients are drawn along with the effects."""
