"""Block pseudo-marginal MCMC."""
