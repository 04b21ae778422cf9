"""How well chains have mixed. Each function takes one parameter's draws, shaped (chains, draws).

ESS, R-hat and MCSE follow Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), and are tested against ArviZ,
which takes longer to import than a typical fit takes to run. What is undefined is NaN.
"""

import math

import numpy as np
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints

PAPER_LAGS = 1000
LEAST_DRAWS_FOR_PAPER_IACT = 20_000
_LEAST_DRAWS = 4


def autocovariances(draws: Floats) -> Floats:
    count = draws.shape[1]
    length = min(odd << ((2 * count - 1) // odd).bit_length() for odd in (1, 3, 5))  # Small factors are quick.
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), length)
    return np.fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[:, :count] / count


def autocorrelations(draws: Floats) -> Floats:
    """Of each chain; NaN for one that never moved."""
    covariances = autocovariances(draws)
    return covariances / np.where(np.ptp(draws, axis=1) > 0, covariances[:, 0], np.nan)[:, np.newaxis]


def iact(draws: Floats) -> Floats:
    """Each chain's integrated autocorrelation time: the paper's sum, or on a short chain Geyer's."""
    correlations = autocorrelations(draws)
    if draws.shape[1] >= LEAST_DRAWS_FOR_PAPER_IACT:
        return 1 + 2 * correlations[:, 1 : PAPER_LAGS + 1].sum(axis=1)
    return np.array([_geyer_time(row, draws.shape[1]) for row in correlations])


def _geyer_time(correlations: Floats, total_draws: int) -> float:
    """Sum pairs of autocorrelations while they stay positive, holding the pairs non-increasing."""
    if len(correlations) < 2 or np.isnan(correlations[0]):
        return math.nan
    pair_count = max((len(correlations) - 1) // 2, 1)
    pairs = correlations[: 2 * pair_count].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else pair_count - 1
    spare = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0)
    return max(2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + spare, 1 / math.log10(total_draws))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: Floats) -> Floats:
    _, inverse, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 0.375) / (draws.size + 0.25))[inverse].reshape(draws.shape)


def _ess(halves: Floats) -> float:
    count = halves.shape[1]
    if 2 * count < _LEAST_DRAWS or np.ptp(halves) == 0:
        return math.nan
    covariances = autocovariances(halves).mean(axis=0)
    pooled = covariances[0] + halves.mean(axis=1).var(ddof=1)
    correlations = 1 - (covariances[0] * count / (count - 1) - covariances) / pooled
    correlations[0] = 1
    return halves.size / _geyer_time(correlations, halves.size)


def stays(positions: Floats) -> Ints:
    """The lengths of the runs of equal draws, chain after chain. `positions` is shaped (chains, draws, columns)."""
    begins = np.ones(positions.shape[:2], bool)
    begins[:, 1:] = (positions[:, 1:] != positions[:, :-1]).any(axis=2)
    return np.diff(np.r_[np.flatnonzero(begins), begins.size])


def ess_mean(draws: Floats) -> float:
    return _ess(_halves(draws))


def ess_tail(draws: Floats) -> float:
    return float(np.min([ess_mean((draws <= cut).astype(float)) for cut in np.quantile(draws, [0.05, 0.95])]))


def mcse(draws: Floats) -> float:
    return float(draws.std(ddof=1)) / math.sqrt(ess_mean(draws)) if draws.size > 1 else math.nan


def ess_bulk_and_r_hat(draws: Floats) -> tuple[float, float]:
    """Together, because they share the ranks."""
    if draws.shape[1] < _LEAST_DRAWS:
        return math.nan, math.nan
    halves = _halves(draws)
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    return _ess(scores), float(np.fmax(_r_hat(scores), _r_hat(folded)))


def _r_hat(halves: Floats) -> float:
    if not np.ptp(halves, axis=1).any():
        return math.nan
    count, within = halves.shape[1], halves.var(axis=1, ddof=1).mean()
    return math.sqrt(halves.mean(axis=1).var(ddof=1) / within + (count - 1) / count)
