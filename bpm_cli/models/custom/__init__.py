"""Models that users write in Python: a general estimator, a simulator for ABC, or a state space model."""
