"""The likelihood by a bootstrap filter whose randomness is all in u."""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.kernels import read_row, row_value
from bpm_cli.integrate.particles.ordering import BUCKETS_PER_KEY, sort_keys
from bpm_cli.integrate.particles.resampling import resample_in_order, trace_path
from bpm_cli.models.base import Estimator
from bpm_cli.models.state_space.series import Series
from bpm_cli.randomness.layout import Layout


class FilterEstimator(Estimator):
    """A time step owns N + 1 normals: one moves each particle, and the last places the systematic resampling."""

    def __init__(self, layout: Layout, series: Series) -> None:
        super().__init__(layout)
        self._series, self._filter, self._latest = series, series.likelihood.compiled(_filter), self._history(1)

    def _history(self, steps: int) -> tuple[Floats, Ints]:
        size = steps, int(self.layout.samples)
        return np.empty(size), np.empty(size, np.int64)

    def _run(self, theta: Floats, u: Floats, states: Floats, ancestors: Ints) -> float:
        level, phi, sigma, given = self._series.at(theta)
        return given.constant + self._filter(u, level, given.terms, phi, sigma, states, ancestors)

    def __call__(self, theta: Floats, u: Floats) -> float:
        return self._run(theta, u, *self._latest)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        states, ancestors = self._history(len(self._series))
        self._run(theta, u, states, ancestors)
        return states[np.arange(len(states)), trace_path(ancestors, generator)]


def _filter(u: Floats, level: Floats, terms: Floats, phi: float, sigma: float, history: Floats, lineage: Ints) -> float:
    """Step t writes row t of `history` and `lineage`, wrapping round, so one row serves for the estimate."""
    rows, count = history.shape
    log_weights, weights = np.empty(count), np.empty(count)
    order, buckets = np.empty(count, np.int64), np.empty(BUCKETS_PER_KEY * count, np.int64)
    parents, total = np.zeros(count), 0.0
    for step in range(len(level)):
        states, ancestors = history[step % rows], lineage[step % rows]
        normals = u[0, step * (count + 1) : (step + 1) * (count + 1)]
        sd = sigma if step else sigma / math.sqrt((1.0 - phi) * (1.0 + phi))
        for index in range(count):
            states[index] = phi * parents[index] + sd * normals[index]
        row, base = read_row(terms, step), level[step]
        for index in range(count):
            log_weights[index] = row_value(base + states[index], row)
        sort_keys(states, order, buckets)
        total += resample_in_order(order, log_weights, float(normals[count]), ancestors, weights, buckets)
        if not math.isfinite(total):
            break
        for index in range(count):
            parents[index] = states[np.uint64(ancestors[index])]
    return total
