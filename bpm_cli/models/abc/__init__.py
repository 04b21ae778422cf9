"""Approximate Bayesian computation: a likelihood estimated by simulating data and comparing summaries."""
