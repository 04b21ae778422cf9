"""Whether a chain's theta and u have their joint stationary law, which ranks of theta hardly test.

Given theta, a fresh u gives an estimate of some density g(L), and a right chain's u gives one of L g(L), up to a
constant. So a Metropolis step from the chain's u to a fresh one is in detailed balance: it rises as often as it falls.
That holds for any model, any update of u and any noise, and needs no known answer.
"""

import math

import numpy as np
from scipy.special import ndtr

from bpm_cli.arrays import Floats

_ROUNDING = 1e-6
"""A smaller change is that of an estimate without noise."""


def net_rises(held: Floats, fresh: Floats, generator: np.random.Generator) -> int:
    """How many more of the steps between these log estimates rise than fall."""
    with np.errstate(invalid="ignore"):
        changes = fresh - held
    accepted = (changes > -generator.standard_exponential(len(held))) & (np.abs(changes) > _ROUNDING)
    return int(np.sign(changes[accepted]).sum())


def balance(counts: Floats) -> float:
    """The p-value of a mean of zero, for the net rises of independent chains."""
    return float(2 * ndtr(-abs(counts.sum()) / math.sqrt(counts @ counts or 1.0)))
