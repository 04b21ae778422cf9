"""The likelihood by a bootstrap particle filter that takes all its randomness from u.

A time step owns N + 1 normals: one moves each particle, and the last places the systematic resampling.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.models.base import Estimator
from bpm_cli.models.particle_filter.ordering import BUCKETS_PER_KEY, sort_keys
from bpm_cli.models.particle_filter.resampling import resample_in_order, trace_path
from bpm_cli.models.state_space.series import Series, add_log_observation
from bpm_cli.randomness.layout import Layout


class FilterEstimator(Estimator):
    def __init__(self, layout: Layout, series: Series) -> None:
        super().__init__(layout)
        self._series = series
        self._states, self._ancestors = self._history(1)

    def _history(self, steps: int) -> tuple[Floats, Ints]:
        size = steps, int(self.layout.samples)
        return np.empty(size), np.empty(size, np.int64)

    def __call__(self, theta: Floats, u: Floats) -> float:
        terms = self._series.at(theta)
        return terms.constant + _filter(u, *terms[:-1], self._states, self._ancestors)

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        states, ancestors = self._history(len(self._series))
        _filter(u, *self._series.at(theta)[:-1], states, ancestors)
        return self._series.direction * states[np.arange(len(states)), trace_path(ancestors, generator)]


@kernel
def _filter(
    u: Floats,
    level: Floats,
    gains: Floats,
    loads: Floats,
    phi: float,
    sigma: float,
    shape: float,
    history: Floats,
    lineage: Ints,
) -> float:
    """Step t writes row t of `history` and `lineage`, wrapping round, so one row serves for the estimate."""
    rows, count = history.shape
    log_weights, weights = np.empty(count), np.empty(count)
    order, buckets = np.empty(count, np.int64), np.empty(BUCKETS_PER_KEY * count, np.int64)
    parents, total, log_shape = np.zeros(count), 0.0, math.log(shape)
    for step in range(len(level)):
        states, ancestors = history[step % rows], lineage[step % rows]
        normals = u[0, step * (count + 1) : (step + 1) * (count + 1)]
        sd = sigma if step else sigma / math.sqrt((1.0 - phi) * (1.0 + phi))
        for index in range(count):
            states[index] = phi * parents[index] + sd * normals[index]
            log_weights[index] = 0.0
        add_log_observation(states, level[step], gains[step], loads[step], log_shape, log_weights)
        sort_keys(states, order, buckets)
        total += resample_in_order(order, log_weights, float(normals[count]), ancestors, weights, buckets)
        if not math.isfinite(total):
            break
        for index in range(count):
            parents[index] = states[np.uint64(ancestors[index])]
    return total
