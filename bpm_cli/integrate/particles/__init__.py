"""The parts of a correlated particle filter that do not depend on the model."""
