"""A latent AR(1) state that is added to the predictor of any family."""
