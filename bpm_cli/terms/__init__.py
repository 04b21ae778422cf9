"""The terms of a linear predictor that have latent effects, and the predictor that holds them."""
