"""From mapped points to effects, at one theta. Every inner loop runs over groups, so that it vectorises.

A group's *site* is a Gaussian stand-in for its likelihood: a precision, and a gradient at a centre. With
theta's prior it makes a normal whose precision has the Cholesky factor L, and a point x becomes the effects
middle + L'^-1 x. A row of a site holds that row of the precision, then the centre, then the gradient. A row of a
*frame* holds that row of L with the diagonal inverted, then the middle less the prior's mean.

A likelihood's curvature changes as the middle leaves the site's centre, and with the shared parameters. So L is then
multiplied by I + M, where the triangle M is linear in both. Its slopes are the `frame_trends`.
"""

import math

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.compiled.averages import log_column_means, log_mean_weights
from bpm_cli.compiled.jit import kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.integrate.vector.target import Point

_MOST_LOG_GROWTH = 8.0
"""A site's trend in the shared parameters is followed only so far."""
_MOST_ADJUSTMENT = 0.5
"""M levels off at this norm, so that no axis is ever stretched more than twofold."""
_ENVELOPE = 1.2
"""A map has no quick inverse, so the defensive mixture takes its frame's normal for it, widened by this to cover its
skew. At 1, the prior took over mass that the map covers, which doubled the noise of a mixed logit. Where a
group has several components they are normals, which need no widening."""


@kernel
def draw_effects(
    mean: Floats,
    factor: Floats,
    shared: Floats,
    central: Floats,
    positive: Flags,
    sites: Floats,
    trends: Floats,
    frame_trends: Floats,
    mapped: Floats,
    frames: Floats,
    effects: Floats,
    log_ratios: Floats,
) -> None:
    """The effects of every component's points, and the log of each one's prior density over its component's."""
    components, samples, size, count = len(mapped), mapped.shape[1], len(mean), mapped.shape[3]
    inverse = _inverse(factor)
    log_volumes = np.empty(count)
    total = np.empty(count)
    change = np.empty(len(shared))
    for index in range(len(shared)):
        change[index] = math.log(shared[index] / central[index]) if positive[index] else shared[index] - central[index]
    for component in range(components):
        frame = frames[component]
        _set_frame(mean, factor, inverse, change, sites[component], trends[component], frame)
        if len(frame_trends):
            _adjust_frame(mean, change, sites[component], frame_trends, frame)
        log_volumes.fill(1.0)
        for axis in range(size):
            for group in range(count):
                log_volumes[group] *= frame[axis, axis, group] * inverse[axis, axis]
        for group in range(count):
            log_volumes[group] = log(log_volumes[group])
        for sample in range(samples):
            x = mapped[component, sample]
            out = effects[component * samples + sample]
            ratio = log_ratios[component * samples + sample]
            for axis in range(size - 1, -1, -1):
                for group in range(count):
                    total[group] = x[axis, group]
                for later in range(axis + 1, size):
                    for group in range(count):
                        total[group] -= frame[later, axis, group] * out[later, group]
                for group in range(count):
                    out[axis, group] = total[group] * frame[axis, axis, group]
            for group in range(count):
                ratio[group] = x[size, group] + log_volumes[group]
            for axis in range(size - 1, -1, -1):
                total.fill(0.0)
                for other in range(axis + 1):
                    weight = inverse[axis, other]
                    if weight != 0:
                        for group in range(count):
                            total[group] += weight * (out[other, group] + frame[other, size, group])
                level = mean[axis]
                for group in range(count):
                    ratio[group] -= 0.5 * total[group] ** 2
                    out[axis, group] += frame[axis, size, group] + level


@kernel
def _inverse(factor: Floats) -> Floats:
    inverse = np.zeros(factor.shape)
    for row in range(len(factor)):
        for column in range(row + 1):
            rest = 1.0 * (row == column)
            for inner in range(column, row):
                rest -= factor[row, inner] * inverse[inner, column]
            inverse[row, column] = rest / factor[row, row]
    return inverse


@kernel
def _set_frame(
    mean: Floats, factor: Floats, inverse: Floats, change: Floats, site: Floats, trends: Floats, frame: Floats
) -> None:
    """`trends[j]` is what a unit of `change[j]` adds to each gradient, and then to the log of the whole site."""
    size, count = len(mean), site.shape[2]
    growth = np.zeros(count)
    total = np.empty(count)
    for shared in range(len(change)):
        step = change[shared]
        for group in range(count):
            growth[group] += step * trends[shared, size, group]
    for group in range(count if len(change) else 0):
        growth[group] = exp(min(max(growth[group], -_MOST_LOG_GROWTH), _MOST_LOG_GROWTH))
    if not len(change):
        growth.fill(1.0)
    for row in range(size):
        for column in range(row + 1):
            prior = 0.0
            for inner in range(row, size):
                prior += inverse[inner, row] * inverse[inner, column]
            for group in range(count):
                total[group] = prior + growth[group] * site[row, column, group]
            for inner in range(column):
                for group in range(count):
                    total[group] -= frame[row, inner, group] * frame[column, inner, group]
            if column < row:
                for group in range(count):
                    total[group] *= frame[column, column, group]
            else:
                # But for rounding, a pivot is at least 1 over the prior's variance. Any positive one is valid.
                variance = 0.0
                for inner in range(row + 1):
                    variance += factor[row, inner] ** 2
                least = 1 / variance
                for group in range(count):
                    total[group] = 1 / math.sqrt(total[group] if total[group] > least else least)
            for group in range(count):
                frame[row, column, group] = total[group]
        for group in range(count):
            total[group] = site[row, size + 1, group]
        for shared in range(len(change)):
            step = change[shared]
            for group in range(count):
                total[group] += step * trends[shared, row, group]
        for column in range(size):
            level = mean[column]
            for group in range(count):
                total[group] += site[row, column, group] * (site[column, size, group] - level)
        for group in range(count):
            total[group] *= growth[group]
        for column in range(row):
            for group in range(count):
                total[group] -= frame[row, column, group] * frame[column, size, group]
        for group in range(count):
            frame[row, size, group] = total[group] * frame[row, row, group]
    for row in range(size - 1, -1, -1):
        for group in range(count):
            total[group] = frame[row, size, group]
        for later in range(row + 1, size):
            for group in range(count):
                total[group] -= frame[later, row, group] * frame[later, size, group]
        for group in range(count):
            frame[row, size, group] = total[group] * frame[row, row, group]


@kernel
def _adjust_frame(mean: Floats, change: Floats, site: Floats, frame_trends: Floats, frame: Floats) -> None:
    """`frame_trends` is shaped (effects and then shared parameters, the entries of M by rows, groups)."""
    size, (causes, entries, count) = len(mean), frame_trends.shape
    triangle = np.zeros((entries, count))
    total = np.empty(count)
    for cause in range(causes):
        if cause < size:
            level = mean[cause]
            for group in range(count):
                total[group] = frame[cause, size, group] + level - site[cause, size, group]
        else:
            total.fill(change[cause - size])
        for entry in range(entries):
            for group in range(count):
                triangle[entry, group] += total[group] * frame_trends[cause, entry, group]
    damping = np.zeros(count)
    for entry in range(entries):
        for group in range(count):
            damping[group] += triangle[entry, group] ** 2
    for group in range(count):
        damping[group] = 1 / math.sqrt(1 + damping[group] / _MOST_ADJUSTMENT**2)
    for row in range(size):
        for column in range(row + 1):
            entry = row * (row + 1) // 2 + column
            for group in range(count):
                total[group] = triangle[entry, group] / frame[row, row, group]
            for inner in range(column, row):
                entry = inner * (inner + 1) // 2 + column
                for group in range(count):
                    total[group] += frame[row, inner, group] * triangle[entry, group]
            if column < row:
                for group in range(count):
                    frame[row, column, group] += damping[group] * total[group]
            else:
                for group in range(count):
                    frame[row, row, group] /= 1 + damping[group] * triangle[entry, group]


@kernel
def _log_heights(mean: Floats, frames: Floats, shares: Floats, effects: Floats, width: float) -> Floats:
    """Shape (points, components, groups): each share times its frame's normal density, but for powers of 2 pi.

    Each normal is made `width` times as wide, and no lower.
    """
    components, size, _, count = frames.shape
    heights = np.empty((len(effects), components, count))
    total = np.empty(count)
    for component in range(components):
        frame = frames[component]
        for group in range(count):
            total[group] = shares[component, group]
            for axis in range(size):
                total[group] /= frame[axis, axis, group]
        for group in range(count):
            heights[0, component, group] = log(total[group])
        for point in range(len(effects) - 1, -1, -1):
            for group in range(count):
                heights[point, component, group] = heights[0, component, group]
            for axis in range(size):
                total.fill(0.0)
                for later in range(axis, size):
                    for group in range(count):
                        entry = 1 / frame[axis, axis, group] if later == axis else frame[later, axis, group]
                        total[group] += entry * (effects[point, later, group] - mean[later] - frame[later, size, group])
                for group in range(count):
                    heights[point, component, group] -= 0.5 / width**2 * total[group] ** 2
    return heights


@kernel
def share_out(mean: Floats, frames: Floats, shares: Floats, effects: Floats, log_ratios: Floats) -> None:
    """Give each component its part of the integrand: its share of the mixture of the frames' normals.

    The parts add up to one everywhere, so the components' estimates add up to an unbiased one.
    """
    components, count = shares.shape
    heights = _log_heights(mean, frames, shares, effects, 1.0)
    total = np.empty(count)
    for point in range(len(effects)):
        drawn_from = point * components // len(effects)
        total.fill(0.0)
        for component in range(components):
            for group in range(count):
                total[group] += exp(heights[point, component, group] - heights[point, drawn_from, group])
        for group in range(count):
            log_ratios[point, group] += log(components / total[group])


@kernel
def write_log_odds(point: Point, frames: Floats, shares: Floats, effects: Floats, log_odds: Floats) -> None:
    """Of a stand-in for the fitted density to the prior, at these effects."""
    components, count = shares.shape
    heights = _log_heights(point.mean, frames, shares, effects, _ENVELOPE if components == 1 else 1.0)
    inverse = _inverse(point.factor)
    total = np.empty(count)
    for index in range(len(effects)):
        odds = log_column_means(heights[index])
        for axis in range(len(inverse)):
            total.fill(0.0)
            for other in range(axis + 1):
                for group in range(count):
                    total[group] += inverse[axis, other] * (effects[index, other, group] - point.mean[other])
            log_scale = math.log(inverse[axis, axis])
            for group in range(count):
                odds[group] += 0.5 * total[group] ** 2 - log_scale
        for group in range(count):
            log_odds[index, group] = odds[group] + math.log(components)


@summing_kernel
def average_points(log_densities: Floats, log_ratios: Floats, cells: Ints, offsets: Ints, log_weights: Floats) -> float:
    """Each cell's log weight, the mean over its points. Returns the log estimate, or NaN if a log density was."""
    samples, count = cells.shape
    points = len(log_ratios) // samples
    peaks = np.empty(count)
    sums = np.empty(count)
    suspects = 0
    for sample in range(samples):
        peaks.fill(-1e300)
        sums.fill(0.0)
        for point in range(sample, len(log_ratios), samples):
            for group in range(count):
                value = log_densities[point, group] + log_ratios[point, group]
                peaks[group] = value if value > peaks[group] else peaks[group]
                suspects += not log_densities[point, group] < np.inf
        for point in range(sample, len(log_ratios), samples):
            for group in range(count):
                value = log_densities[point, group] + log_ratios[point, group]
                sums[group] += exp(value - peaks[group]) if value > -np.inf else 0.0
        for group in range(count):
            sums[group] = peaks[group] + log(sums[group] / points)
        for group in range(count):
            log_weights[np.uint64(cells[sample, group])] = sums[group]
    total = 0.0
    means = log_mean_weights(log_weights, offsets)
    for group in range(count):
        total += means[group]
    return np.nan if suspects else total
