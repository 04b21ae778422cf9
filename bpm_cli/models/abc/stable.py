"""Alpha-stable values as a function of fixed uniforms, and the four summaries of a sample of them.

The parameters are Nolan's S0, which is continuous in alpha. Chambers, Mallows and Stuck's formula gives S1,
from which S0 is t = beta tan(pi alpha / 2) less, and near alpha = 1 both are huge. So the subtraction is done
on paper. With an angle f uniform on (-pi/2, pi/2), W exponential and e = 1 - alpha, a standard value is

    D (tan f cos ef - sin ef + t (tan f sin ef - 2 sin^2(ef / 2))) + t (D - 1),
    D = ((cos ef + t sin ef) / (W cos f)) ^ (e / alpha),

and every term that t multiplies is of the order of e and is computed with a small relative error.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel, summing_kernel
from bpm_cli.compiled.vector_math import exp, log_of_normal, polynomial
from bpm_cli.models.abc.kernel import log_mean_kernel

SUMMARY_NAMES = ("tail weight", "skewness", "spread", "mean")
_SINE_SERIES = tuple((-1) ** term / math.factorial(2 * term + 1) for term in range(10, -1, -1))
_EXPM1_SERIES = tuple(1 / math.factorial(power) for power in range(10, 0, -1))
_LARGEST_EXPONENT = 500.0
"""Keeps a value finite at a tiny alpha. A data set with one so large has a kernel weight of zero anyway."""


@inline
def _sine(angle: float) -> float:
    """For an angle within pi / 2 of zero, without the library call that would stop vectorisation."""
    return angle * polynomial(angle * angle, _SINE_SERIES)


@kernel
def simulate(theta: Floats, u: Floats, values: Floats) -> None:
    """Write one value for each column of two uniforms."""
    alpha, beta, gamma, delta = theta[0], theta[1], theta[2], theta[3]
    # At alpha = 1 the formula has a limit, which any gap this small gives to rounding.
    gap = 1.0 - alpha if alpha != 1.0 else 1e-100
    tilt, power = beta / math.tan(0.5 * math.pi * gap), gap / alpha
    places, waits, leads = u[0], u[1], np.empty(len(values))
    # Three short loops keep more cells in flight at once than one long chain of dependent steps.
    for cell in range(len(values)):
        place = places[cell]
        angle = math.pi * (place - 0.5)
        cosine = _sine(math.pi * (place if place < 0.5 else 1.0 - place))
        wait = -log_of_normal(waits[cell])
        inverse = 1.0 / (cosine * wait)
        tangent, sine = _sine(angle) * inverse * wait, _sine(gap * angle)
        versine = 2.0 * _sine(0.5 * gap * angle) ** 2
        values[cell] = (1.0 - versine + tilt * sine) * inverse
        leads[cell] = tangent * (1.0 - versine) - sine + tilt * (tangent * sine - versine)
    for cell in range(len(values)):
        values[cell] = power * log_of_normal(values[cell] if values[cell] > 1e-300 else 1e-300)
    for cell in range(len(values)):
        exponent = values[cell]
        growth = exp(exponent if exponent < _LARGEST_EXPONENT else _LARGEST_EXPONENT)
        excess = exponent * polynomial(exponent, _EXPM1_SERIES) if abs(exponent) < 0.1 else growth - 1.0
        values[cell] = delta + gamma * (growth * leads[cell] + tilt * excess)


@inline
def _quantile(ordered: Floats, level: float) -> float:
    position = level * (len(ordered) - 1)
    below = int(position)
    return ordered[below] + (position - below) * (ordered[below + 1] - ordered[below])


@summing_kernel
def summarise(ordered: Floats, reference_scale: float) -> Floats:
    """McCulloch's three ratios of quantiles and the mean, for each row of sorted values."""
    summaries = np.empty((len(ordered), 4))
    for row in range(len(ordered)):
        values, total = ordered[row], 0.0
        for index in range(len(values)):
            total += values[index]
        low, high = _quantile(values, 0.05), _quantile(values, 0.95)
        middle = _quantile(values, 0.75) - _quantile(values, 0.25)
        # A gamma below delta's rounding makes all values equal, which is infinitely far from any usable data.
        summaries[row, 0] = (high - low) / middle if middle > 0 else np.inf
        summaries[row, 1] = (high + low - 2 * _quantile(values, 0.5)) / (high - low) if middle > 0 else np.inf
        summaries[row, 2] = middle / reference_scale
        summaries[row, 3] = total / len(values)
    return summaries


@kernel
def log_estimate(ordered: Floats, target: Floats) -> float:
    """Two steps in one call with few arguments, since passing them costs more than either step.

    `target` holds the four observed summaries, their four scales, epsilon and the reference scale.
    """
    return log_mean_kernel(summarise(ordered, target[9]), target[:4], target[4:8], target[8])


class Samples:
    """Room for `count` data sets of `size` values, whose cells of u are interleaved."""

    def __init__(self, size: int, count: int) -> None:
        self._values = np.empty(size * count)
        self._interleaved = self._values.reshape(size, count).T if count > 1 else None
        self._rows = np.empty((count, size)) if count > 1 else self._values[np.newaxis]

    def sorted_at(self, theta: Floats, u: Floats) -> Floats:
        """A sorted row for each data set, which the next call overwrites."""
        simulate(theta, u, self._values)
        if self._interleaved is not None:
            self._rows[:] = self._interleaved
        self._rows.sort()  # NumPy's is vectorised, and several times faster than Numba's.
        return self._rows
