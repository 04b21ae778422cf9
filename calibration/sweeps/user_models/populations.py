"""A population's log size x under density dependence, counted with Poisson error. A config gives the priors.

The column `first` holds the log size about which the series starts.
"""

import numba
import numpy as np

from bpm_cli import StateSpaceModel

LARGEST = 30.0
"""A log size is held below this wherever its exponential is taken."""
START_SD = 0.5


@numba.njit
def initial(theta, u, data):
    return data.first[0] + START_SD * u


@numba.njit
def observation(theta, x, t, data):
    return data.counted[t] * x - np.exp(np.minimum(x, LARGEST))


@numba.njit
def ricker_step(theta, x, u, t, data):
    return x + theta[0] * (1 - np.exp(np.minimum(x, LARGEST)) / theta[1]) + theta[2] * u


@numba.njit
def gompertz_step(theta, x, u, t, data):
    kept = np.exp(-theta[0])
    return kept * x + (1 - kept) * np.log(theta[1]) + theta[2] * u


@numba.njit
def beverton_holt_step(theta, x, u, t, data):
    crowding = np.exp(np.minimum(x, LARGEST)) / theta[1]
    return x + np.log1p(theta[0]) - np.log1p(theta[0] * crowding) + theta[2] * u


def population(transition):
    parameters = {"r": "half_normal(2)", "K": "log_normal(5, 2)", "sigma": "half_normal(1)"}
    return StateSpaceModel(parameters=parameters, initial=initial, transition=transition, observation=observation)


ricker = population(ricker_step)
gompertz = population(gompertz_step)
beverton_holt = population(beverton_holt_step)
