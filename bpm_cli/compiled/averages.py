"""Averages of weights that are held as logarithms."""

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import summing_kernel
from bpm_cli.compiled.vector_math import exp, log


@summing_kernel
def log_mean_weights(log_weights: Floats, offsets: Ints) -> Floats:
    """The log of each unit's mean weight; unit i owns `log_weights[offsets[i]:offsets[i + 1]]`."""
    unit_count = len(offsets) - 1
    if len(log_weights) == unit_count:
        return log_weights.copy()
    peaks, means, weights = np.empty(unit_count), np.empty(unit_count), np.empty(len(log_weights))
    for unit in range(unit_count):
        peak = -np.inf
        for cell in range(np.uint64(offsets[unit]), np.uint64(offsets[unit + 1])):
            peak = max(peak, log_weights[cell])
        peaks[unit] = peak if np.isfinite(peak) else 0.0
        for cell in range(np.uint64(offsets[unit]), np.uint64(offsets[unit + 1])):
            weights[cell] = log_weights[cell] - peaks[unit]
    for cell in range(len(weights)):
        weights[cell] = exp(weights[cell])
    for unit in range(unit_count):
        total = 0.0
        for cell in range(np.uint64(offsets[unit]), np.uint64(offsets[unit + 1])):
            total += weights[cell]
        means[unit] = total / (offsets[unit + 1] - offsets[unit])
    for unit in range(unit_count):
        means[unit] = peaks[unit] + log(means[unit])
    return means


@summing_kernel
def log_column_means(logs: Floats) -> Floats:
    """The log of the mean of each column's weights."""
    peaks, totals = np.full(logs.shape[1], -1e300), np.zeros(logs.shape[1])
    for line in logs:
        for index in range(len(peaks)):
            peaks[index] = max(peaks[index], line[index])
    for line in logs:
        for index in range(len(peaks)):
            totals[index] += exp(line[index] - peaks[index])
    for index in range(len(peaks)):
        totals[index] = peaks[index] + log(totals[index] / len(logs))
    return totals
