"""The paper's theory (its section 3), for a perfect proposal and a normal error in the log estimate.

sigma is that error's standard deviation, and rho its correlation between the current and the proposed state:
1 - 1/G for G independent blocks, so 0 for IPM. `rate` is the paper's varpi: the variance falls as N^(-2 rate).
"""

import math
from functools import cache

import numpy as np
from scipy.special import log_ndtr

RATES = {"mc": 0.5, "rqmc": 1.5}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_TOLERANCE = 1e-5
"""Of the optimal sigma, times sqrt(1 - rho^2). Tables show it to four digits."""


def acceptance(sigma: float, rho: float) -> float:
    """2 (1 - Phi(sigma sqrt((1 - rho) / 2))): also a ceiling for any other proposal."""
    return math.erfc(sigma * math.sqrt(1 - rho) / 2)


def inefficiency(sigma: float, rho: float) -> float:
    """IF = 1 + 2 E[(1 - k) / k], where k is the chance of accepting from an error z ~ N(sigma^2 / 2, sigma^2)."""
    spread = sigma * math.sqrt(1 - rho * rho)
    if spread == 0 or not math.isfinite(sigma):
        return 1.0 if spread == 0 else math.inf
    drift = (sigma**2 + sigma * _NODES) * (1 - rho)
    log_chances = np.logaddexp(spread**2 / 2 - drift + log_ndtr(drift / spread - spread), log_ndtr(-drift / spread))
    with np.errstate(over="ignore"):
        return float(2 * _WEIGHTS @ np.exp(-log_chances) - 1)


def computing_time(sigma: float, rho: float, rate: float) -> float:
    """CT = IF / sigma^(1 / rate), proportional to the samples spent on one effective draw."""
    return inefficiency(sigma, rho) / sigma ** (1 / rate)


@cache
def optimal_sigma(rho: float, rate: float) -> float:
    """The sigma with the least computing time. Times sqrt(1 - rho^2) it tends to 2.16 (MC) and 0.82 (RQMC).

    The search is a ternary one, since importing SciPy's takes as long as a small model's whole run.
    """
    unit = 1 / math.sqrt(1 - rho * rho)
    low, high = 0.02 * unit, 6 * unit
    while high - low > _TOLERANCE * unit:
        third = (high - low) / 3
        if computing_time(low + third, rho, rate) <= computing_time(high - third, rho, rate):
            high -= third
        else:
            low += third
    return (low + high) / 2
