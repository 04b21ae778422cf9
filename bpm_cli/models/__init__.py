"""The models: each is a pure function from (theta, u) to a log-likelihood estimate."""
