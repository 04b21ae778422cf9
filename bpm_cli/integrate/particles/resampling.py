"""Systematic resampling of sorted particles, driven by one standard normal of u."""

import math

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import exp
from bpm_cli.integrate.particles.ordering import BUCKETS_PER_KEY, hilbert_keys, sort_keys


@kernel
def resample(states: Floats, log_weights: Floats, normal: float, ancestors: Ints) -> float:
    """Write the columns of `states`, shape (dimension, N), that survive, and return the log mean weight.

    The ancestors come in sorted order. If the result is not finite (-inf when every weight is zero, NaN when
    one is NaN), each particle is its own ancestor.
    """
    count = len(log_weights)
    order, buckets = np.empty(count, np.int64), np.empty(BUCKETS_PER_KEY * count, np.int64)
    if states.shape[0] == 1:
        sort_keys(states[0], order, buckets)
    else:
        sort_keys(hilbert_keys(states), order, buckets)
    return resample_in_order(order, log_weights, normal, ancestors, np.empty(count), buckets)


@kernel
def resample_in_order(
    order: Ints, log_weights: Floats, normal: float, ancestors: Ints, weights: Floats, marks: Ints
) -> float:
    """`resample` for a given order, without allocating: `weights` (N) and `marks` (over N) are scratch."""
    count = len(log_weights)
    peak = -np.inf
    for index in range(count):
        if log_weights[index] > peak:
            peak = log_weights[index]
    peak = peak if math.isfinite(peak) else 0.0
    for index in range(count):
        weights[index] = exp(log_weights[index] - peak)
        marks[index] = 0
    total = 0.0
    for rank in range(count):
        total += weights[np.uint64(order[rank])]
    if not 0.0 < total < np.inf:
        for index in range(count):
            ancestors[index] = index
        return -np.inf if total == 0.0 else total
    # Offspring i sits at (i + Phi(normal)) / N. Each particle marks where its offspring begin, and one that
    # has none is overwritten by the next, so there is no branch to mispredict.
    shift, below = min(0.5 * math.erfc(normal / math.sqrt(2.0)), 1.0 - 2.0**-53), 0.0
    for rank in range(count):
        marks[np.uint64(min(int(below / total * count + shift), count))] = rank
        below += weights[np.uint64(order[rank])]
    latest = 0
    for index in range(count):
        latest = max(latest, marks[index])
        ancestors[index] = order[np.uint64(latest)]
    return peak + math.log(total / count)


def trace_path(ancestors: Ints, generator: np.random.Generator) -> Ints:
    """The particle at each step of one path, drawn in proportion to its final weight.

    Row t of `ancestors` is what `resample` wrote after weighting step t, the last included, so particle i
    of step t + 1 descends from particle `ancestors[t, i]`. At a chain's state, the path is a posterior draw.
    """
    path = np.empty(len(ancestors), np.int64)
    particle = generator.integers(ancestors.shape[1])
    for step in range(len(ancestors) - 1, -1, -1):
        particle = path[step] = ancestors[step, particle]
    return path
