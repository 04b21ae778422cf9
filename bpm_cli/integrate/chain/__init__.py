"""An importance density for the path of a stationary AR(1) state that is added to a predictor."""
