"""A fit judged by the outer quantiles of its exact posterior, which is made more precise where the two disagree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.samplers.diagnostics import ess_mean
from calibration.sweeps.problem import Comparison, Fit

LEVELS = (0.05, 0.95)
MOST_SDS = 0.3
"""A quantile is wrong if it is off by more than this many posterior sds, and by more than `MOST_ERRORS`."""
MOST_ERRORS = 4.0
"""In the fit's Monte Carlo standard errors."""
STAGES = (400, 2000, 10_000)
"""The ESS of a reference at each stage. Its own error in a normal's 5% quantile is then 0.1, 0.05 and 0.02 sds."""
_SUSPICIOUS = (0.2, 0.25, math.inf)
"""The gap in sds that sends a reference on from each stage to the next."""


@dataclass(frozen=True, eq=False)
class Exact:
    """A reference's summary of the posterior."""

    names: list[str]
    quantiles: Floats
    """Shaped (levels, parameters)."""
    sds: Floats
    ess: float
    doubt: str = ""
    """Which of its own checks it failed, if any."""


def compare_quantiles(fit: Fit, stages: Iterable[Exact]) -> Comparison:
    """`stages` yields a summary for each of `STAGES`, and is read only as far as is needed."""
    for exact, suspicious in zip(stages, _SUSPICIOUS, strict=True):
        draws = np.array([fit.draws[name] for name in exact.names])
        misses = np.abs(np.quantile(draws, LEVELS, axis=(1, 2)) - exact.quantiles)
        errors = np.array([[_quantile_error(each, level) for each in draws] for level in LEVELS])
        gaps = misses / exact.sds
        beyond_chance = np.where(misses > MOST_ERRORS * errors, gaps, 0.0)
        if beyond_chance.max() < suspicious and not exact.doubt:
            break
    wrong = bool(beyond_chance.max() > MOST_SDS)
    worst = (beyond_chance if wrong else gaps).max(axis=0)
    name = exact.names[worst.argmax()]
    doubt = exact.doubt
    if wrong and exact.ess < STAGES[1]:
        doubt = doubt or f"The fit seems wrong, but the reference has an ESS of only {exact.ess:.0f}."
    return Comparison(wrong, float(worst.max()), name, reference_ess=exact.ess, doubt=doubt)


def _quantile_error(draws: Floats, level: float) -> float:
    """Half the distance between the quantiles that lie one standard error of the level away on either side."""
    ess = np.nan_to_num(ess_mean((draws <= np.quantile(draws, level)).astype(float)), nan=1.0)
    error = math.sqrt(level * (1 - level) / ess)
    return float(np.ptp(np.quantile(draws, np.clip([level - error, level + error], 0, 1)))) / 2
