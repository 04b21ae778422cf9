"""A series' state as a `Process`: x_t = phi x_(t-1) + sigma u_t, from its stationary distribution.

A time step owns N + 1 normals: one moves each particle, and the last places the systematic resampling.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.families.kernels import read_row, row_value
from bpm_cli.integrate.particles.process import Loop, Process, Rows, loop_for
from bpm_cli.integrate.particles.resampling import Particles
from bpm_cli.integrate.particles.system import ParticleSystem
from bpm_cli.models.state_space.series import Series
from bpm_cli.randomness.layout import Layout


class _Given(NamedTuple):
    phi: float
    sigma: float
    level: Floats
    """The predictor at each step were the state zero."""
    terms: Floats
    """What the family needs of each row."""


def filter_layout(steps: int, samples: int) -> Layout:
    return Layout.even(steps, samples + 1, samples=samples)


class Autoregression(ParticleSystem):
    """The state alone, which can only be run forwards. Its theta is phi and sigma."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, np.array([0, layout.unit_count]), np.zeros((1, round(layout.samples))))

    def run(self, theta: Floats, u: Floats, rows: Rows, particles: Particles) -> float:
        given = _Given(theta.item(0), theta.item(1), np.empty(0), np.empty((0, 0)))
        return _loop(None)(given, u.reshape(self.layout.unit_count, -1), np.empty(0), rows, particles)


class ObservedAutoregression(Autoregression):
    """The state with the series' observations, for a bootstrap filter. Its theta is the model's."""

    def __init__(self, layout: Layout, series: Series) -> None:
        super().__init__(layout)
        self._series = series
        self._loop = _loop(series.likelihood.compiled(_add_log_densities))

    def run(self, theta: Floats, u: Floats, rows: Rows, particles: Particles) -> float:
        level, phi, sigma, conditional = self._series.at(theta)
        given, normals = _Given(phi, sigma, level, conditional.terms), u.reshape(len(level), -1)
        return conditional.constant + self._loop(given, normals, ndtr(normals[:, -1]), rows, particles)


def innovations(phi: Floats, sigma: Floats, paths: Floats) -> Floats:
    """The u_t of each row of `paths`, given a column of each parameter."""
    return np.hstack([paths[:, :1] * np.sqrt(1 - phi**2), paths[:, 1:] - phi * paths[:, :-1]]) / sigma


@cache
def _loop(add_log_densities: Any) -> Loop:
    """For a family's copy of `_add_log_densities`, or for none."""
    if add_log_densities is None:
        return bare_kernel(loop_for(Process(_initial, _step)))

    @bare_inline
    def log_density(given: _Given, row: int, particles: Particles) -> bool:
        add_log_densities(given.terms, row, given.level[row], particles.states[0], particles.log_weights)
        return True

    return bare_kernel(loop_for(Process(_initial, _step, log_density)))


@bare_inline
def _initial(given: _Given, normals: Floats, row: int, particles: Particles) -> bool:
    sd = given.sigma / math.sqrt((1.0 - given.phi) * (1.0 + given.phi))
    for particle in range(particles.size):
        particles.states[0, particle] = sd * normals[row, particle]
    return True


@bare_inline
def _step(given: _Given, normals: Floats, row: int, particles: Particles) -> bool:
    for particle in range(particles.size):
        particles.states[0, particle] = given.phi * particles.states[0, particle] + given.sigma * normals[row, particle]
    return True


def _add_log_densities(terms: Floats, row: int, level: float, states: Floats, log_weights: Floats) -> None:
    observation = read_row(terms, row)
    for particle in range(len(states)):
        log_weights[particle] += row_value(level + states[particle], observation)
