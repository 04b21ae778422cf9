"""A first-order autoregression seen through noise. Each function handles all N particles at once."""

import numba
import numpy as np

from bpm_cli import StateSpaceModel

NOISE_SD = 1.0


@numba.njit  # Optional. With it on all three functions, the whole filter is compiled.
def initial(theta, u, data):
    phi, sigma = theta
    return sigma / np.sqrt(1 - phi**2) * u


@numba.njit
def transition(theta, x, u, t, data):
    phi, sigma = theta
    return phi * x + sigma * u


@numba.njit
def observation(theta, x, t, data):
    """The log density of y[t]. Terms that depend on neither theta nor x may be left out."""
    return -0.5 * ((data.y[t] - x) / NOISE_SD) ** 2


def simulate(theta, size, generator):
    """Optional: lets a config ask for simulated data, here of `size` steps."""
    phi, sigma = theta
    states = [generator.normal(0, sigma / np.sqrt(1 - phi**2))]
    while len(states) < size:
        states.append(generator.normal(phi * states[-1], sigma))
    return {"y": generator.normal(states, NOISE_SD)}


model = StateSpaceModel(
    parameters={"phi": "uniform(-1, 1)", "sigma": "half_normal(1)"},
    initial=initial,
    transition=transition,
    observation=observation,
    simulate=simulate,
)
