"""The logs of the gamma and beta distribution functions, which between them give most families' tails.

SciPy's functions underflow far out. There a continued fraction converges in a few terms (DLMF 8.9 and 8.17).
"""

from typing import Any

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats

_UNDERFLOW = -600.0
_TERMS = 20


@np.errstate(all="ignore")
def log_gamma_tail(shape: Any, log_x: Floats, upper: bool) -> Floats:
    """log P(X > x) if `upper`, or else log P(X <= x), where X is Gamma(shape, 1)."""
    tail = np.log((special.gammaincc if upper else special.gammainc)(shape, np.exp(log_x)))
    if (far := (tail < _UNDERFLOW) & np.isfinite(log_x)).any():
        a, log_x = (np.broadcast_to(each, far.shape)[far] for each in (shape, log_x))
        x, rest = np.exp(log_x), 0.0
        for k in range(_TERMS, 0, -1):
            if upper:
                rest = -k * (k - a) / (x + 2 * k + 1 - a + rest)
            else:
                rest = -(a + k - 1) * x / (a + 2 * k - 1 + k * x / (a + 2 * k + rest))
        tail[far] = a * log_x - x - special.gammaln(a) - np.log((x + 1 - a if upper else a) + rest)
    return tail


@np.errstate(all="ignore")
def log_beta_tail(first: Any, second: Any, log_odds: Floats, upper: bool) -> Floats:
    """The same where X is Beta(first, second), at the x with these log odds."""
    a, b, log_odds = np.broadcast_arrays(*((second, first, -log_odds) if upper else (first, second, log_odds)))
    tail, is_low = np.empty(a.shape), log_odds < 0  # The smaller of x and 1 - x keeps its digits.
    tail[is_low] = special.betainc(a[is_low], b[is_low], special.expit(log_odds[is_low]))
    tail[~is_low] = special.betaincc(b[~is_low], a[~is_low], special.expit(-log_odds[~is_low]))
    tail = np.log(tail)
    if (far := tail < _UNDERFLOW).any():
        a, b, log_x, log_rest = a[far], b[far], special.log_expit(log_odds[far]), special.log_expit(-log_odds[far])
        x, rest = np.exp(log_x), 0.0
        for k in range(_TERMS, -1, -1):
            rest = -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1) * (1 + rest))
            rest = k * (b - k) * x / ((a + 2 * k - 1) * (a + 2 * k) * (1 + rest)) if k else rest
        tail[far] = a * log_x + b * log_rest - np.log(a) - special.betaln(a, b) - np.log1p(rest)
    return tail


@np.errstate(all="ignore")
def without_zero(above: Floats, below: Floats, log_zero: Floats, upper: bool) -> Floats:
    """A count's tail once zero is removed, from the logs of its two tails and of its chance of zero."""
    log_rest = np.log(-np.expm1(log_zero))
    if upper:
        return above - log_rest
    direct = below + np.log(-np.expm1(np.minimum(log_zero - below, -1e-16))) - log_rest
    return np.where(log_zero < -1, direct, np.log(-np.expm1(above - log_rest)))
