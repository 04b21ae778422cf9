"""Approximate Bayesian computation for log-normal data, as if their density were unknown."""

import numba
import numpy as np

from bpm_cli import SimulatorModel


@numba.njit  # Optional. With it on both functions, the loop over data sets is compiled too.
def simulator(theta, u, data):
    """One data set, from one standard normal for each row of the data."""
    mu, sigma = theta
    return np.exp(mu + sigma * u)


@numba.njit
def summaries(values):
    logs = np.log(values)
    return np.array([logs.mean(), logs.std()])


model = SimulatorModel(
    parameters={"mu": "normal(0, 5)", "sigma": "half_normal(2)"},
    simulator=simulator,
    summaries=summaries,
    observed="y",
    epsilon=0.25,
)
