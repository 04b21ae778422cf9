"""How far the corrected estimator's posterior lies from the full-data one.

The chain samples the true posterior times the estimate's bias, E[L-hat] / L. A bias that is the same at every
theta cancels, so the error is the spread of its reciprocal over the draws. By Cauchy and Schwarz, that bounds
the error of any posterior mean in posterior sds.
"""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.models.subsampling.control_variates import ControlVariates

_THETAS = 32


def log_bias(differences: Floats, row_count: int, samples: float, replaced: bool) -> float:
    """log(E[L-hat] / L) at one theta, from the differences of all rows or of a large sample of them."""
    if not replaced:
        # The rows are included independently, so the expectation is a product over them.
        chance = samples / row_count
        terms = differences / chance
        included = np.expm1(terms - (1 - chance) * terms**2 / 2)
        return float(row_count * np.mean(np.log1p(chance * included) - differences))
    # The sample mean inside the variance estimate couples the N draws. Writing exp(s^2 / 2) as E exp(z s)
    # for a normal z parts them, and the integral over z is Gaussian but for terms of order 1 / sqrt(N).
    terms = (differences - differences.mean()) * row_count / samples
    weights = np.exp(terms - 0.5 * samples / (samples - 1) * terms**2)
    mass = weights.mean()
    if not mass > 0:
        return -math.inf
    mean = weights @ terms / weights.sum()
    spare = max(1 - samples / (samples - 1) * (weights @ terms**2 / weights.sum() - mean**2), 1e-3)
    return samples * math.log(mass) + (samples * mean) ** 2 / (samples - 1) / (2 * spare) - math.log(spare) / 2


def posterior_error(variates: ControlVariates, thetas: Floats, samples: float, replaced: bool) -> float:
    """The estimated bound, from a few of the chain's draws."""
    rows, row_count = variates.probed_rows(), len(variates.likelihood)
    if samples >= row_count:
        return 0.0
    chosen = thetas[np.linspace(0, len(thetas) - 1, _THETAS).astype(int)]
    with np.errstate(all="ignore"):
        biases = np.array([log_bias(variates.probe(theta, rows), row_count, samples, replaced) for theta in chosen])
    if not np.isfinite(biases).all():
        return math.inf
    weights = np.exp(biases.min() - biases)
    return float(weights.std() / weights.mean())
