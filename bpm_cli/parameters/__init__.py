"""Parameters: their priors, and the transforms between the scale that users see and the one that chains move on."""
