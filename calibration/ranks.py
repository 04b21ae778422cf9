"""Where the true value falls among a chain's draws, and whether many such ranks are uniform."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc

from bpm_cli.arrays import Floats
from bpm_cli.samplers.diagnostics import ess_mean

WANTED_ESS = 50
LEVEL = 0.01
"""The chance that any test of a whole run fails when every sampler is right."""
_DEGREE = 4


def effective_sizes(draws: Floats, signs: Floats) -> Floats:
    """Of each column's sign-weighted mean. A chain that never moved is worth one draw."""
    if signs.sum() <= 0:
        return np.ones(draws.shape[1])
    weighted = signs[:, np.newaxis] * (draws - signs @ draws / signs.sum())
    sizes = np.nan_to_num([ess_mean(column[np.newaxis]) for column in weighted.T], nan=1.0)
    return np.maximum(sizes * signs.mean() ** 2, 1.0)


def ranks(truth: Floats, draws: Floats, signs: Floats, sizes: Floats, generator: np.random.Generator) -> Floats:
    """Each true value's rank in (0, 1).

    If a share F of n independent draws lies below the truth, (n F + V) / (n + 1) is exactly uniform for a
    uniform V. Here n is the effective size, but no less than was wanted, so a stuck chain is not excused.
    """
    below = np.clip(signs @ (draws < truth) / max(signs.sum(), 1.0), 0, 1)
    sizes = np.maximum(sizes, WANTED_ESS)
    return (sizes * below + generator.random(len(truth))) / (sizes + 1)


def uniformity(values: Floats) -> Floats:
    """The p-value of Neyman's smooth test, for the ranks along the first axis.

    The means of the first Legendre polynomials measure a shift, a wrong width, a skew and wrong tails.
    """
    means = legvander(2 * values - 1, _DEGREE)[..., 1:].mean(axis=0)
    return chdtrc(_DEGREE, len(values) * means**2 @ (2 * np.arange(1, _DEGREE + 1) + 1))
