"""Correlated normal residuals, each as a regression on those just before it (Pourahmadi, 1999):

    e[j] = sum over its predecessors i of slope[i, j] e[i] + innovation[j]

The innovations are independent, so the density is a product, and the precision matrix has entries only for a row and
its predecessors. Those are all the earlier rows of its series, or in a Markov chain just the last one.

A *pair* is a row and one of its predecessors. Row j's pairs are from `starts[j]` up to `starts[j + 1]`, nearest last.
"""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.jit import kernel

_LEAST_INNOVATION = 1e-12
"""As a share of the row's variance. Only rounding goes lower, and any positive variance leaves a valid density."""


class Whitening(NamedTuple):
    starts: Ints
    slopes: Floats
    """Of each pair."""
    variances: Floats
    """Of each row's innovation."""

    @classmethod
    def of(cls, starts: Ints, variances: Floats, covariances: Floats) -> "Whitening":
        """From the variance of each row, and the covariance of each pair."""
        return cls(starts, *_regress(starts, variances, covariances))

    def colour(self, normals: Floats) -> Floats:
        """Residuals, from independent standard normals."""
        return _colour(self.starts, self.slopes, normals * np.sqrt(self.variances))

    def whiten(self, residuals: Floats) -> Floats:
        """The inverse of `colour`."""
        earlier, later = pair_rows(self.starts)
        expected = np.bincount(later, self.slopes * residuals[earlier], minlength=len(residuals))
        return (residuals - expected) / np.sqrt(self.variances)

    def difference_weights(self) -> Floats:
        """The rows' w and then the pairs' v, some of which may be negative, in this form of the precision Q:

        e'Qe = sum over rows of w[j] e[j]^2 + sum over pairs of v[i, j] (e[j] - e[i])^2
        """
        return _difference_weights(self.starts, self.slopes, self.variances)


def pair_rows(starts: Ints) -> tuple[Ints, Ints]:
    """The earlier and the later row of each pair."""
    later = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return later - (starts[later + 1] - np.arange(len(later))), later


@kernel
def _regress(starts: Ints, variances: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    slopes = np.empty(len(covariances))
    innovations = np.empty(len(variances))
    for row in range(len(variances)):
        start = starts[row]
        count = starts[row + 1] - start
        first = row - count
        left = variances[row]
        for place in range(count):
            # The slope on this predecessor's innovation. The first has no predecessors among the row's own.
            covariance = covariances[start + place]
            for earlier in range(place):
                covariance -= slopes[starts[first + place] + earlier] * covariances[start + earlier]
            slope = covariance / (innovations[first + place] if place else variances[first])
            left -= slope * covariance
            slopes[start + place] = slope
            for earlier in range(place):
                slopes[start + earlier] -= slope * slopes[starts[first + place] + earlier]
        innovations[row] = max(left, _LEAST_INNOVATION * variances[row])
    return slopes, innovations


@kernel
def _colour(starts: Ints, slopes: Floats, values: Floats) -> Floats:
    """Turns innovations into residuals, in place."""
    for row in range(len(values)):
        for pair in range(starts[row], starts[row + 1]):
            values[row] += slopes[pair] * values[row - (starts[row + 1] - pair)]
    return values


@kernel
def _difference_weights(starts: Ints, slopes: Floats, variances: Floats) -> Floats:
    """For an innovation's coefficients c: (sum c e)^2 = (sum c) sum c e^2 - sum over pairs of c c' (e - e')^2."""
    row_count = len(variances)
    weights = np.zeros(row_count + len(slopes))
    for row in range(row_count):
        start = starts[row]
        count = starts[row + 1] - start
        first = row - count
        total = 1.0
        for place in range(count):
            total -= slopes[start + place]
        weights[row] += total / variances[row]
        for place in range(count):
            scaled = slopes[start + place] / variances[row]
            weights[first + place] -= scaled * total
            weights[row_count + start + place] += scaled
            for earlier in range(place):
                weights[row_count + starts[first + place] + earlier] -= scaled * slopes[start + earlier]
    return weights
