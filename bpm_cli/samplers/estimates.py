"""What a failure of the estimator means, for the chain and for importance samples alike."""

import math

from bpm_cli.arrays import Floats
from bpm_cli.errors import EstimatorError, failure_message
from bpm_cli.models.base import Estimator

_ABSURD_PRIOR_DROP = 700.0
"""Heavy-tailed draws now and then give a theta whose prior density, next to a likely one's, is below the smallest
float. An estimator that overflows there has made no mistake, so its failure counts as an estimate of zero."""


def checked_estimate(
    estimator: Estimator,
    names: list[str],
    theta: Floats,
    u: Floats,
    prior_drop: float = 0.0,
) -> float:
    """The log estimate. `prior_drop` is the log prior at a likely theta less that at this one."""
    if prior_drop == math.inf:
        return -math.inf
    try:
        estimate = estimator(theta, u)
    except Exception as error:
        if prior_drop < _ABSURD_PRIOR_DROP:
            raise EstimatorError(failure_message(names, theta, error)) from error
        return -math.inf
    if estimate < math.inf:
        return estimate
    if prior_drop < _ABSURD_PRIOR_DROP:
        raise EstimatorError(failure_message(names, theta, estimate))
    return -math.inf
