"""The values that a response can take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Flags, Floats

LARGEST_COUNT = 1e12
"""A count times its predictor is rounded to about 0.004 here, and beyond it rounding would steer the chain."""


@dataclass(frozen=True)
class Support:
    holds: Callable[[Floats], Flags]
    needs: str
    """Ends the sentence "this family needs ...", and says what to do."""
    inside: Callable[[Floats, Any], Floats]
    """A response and its trials to a mean that is off the boundary, so that a link can take it."""
    whole: bool = False
    has_zero: bool = False
    """Whether zero has a chance of its own. If not, a model of the zeros is a hurdle."""


def _is_count(y: Floats) -> Flags:
    return (y >= 0) & (y <= LARGEST_COUNT) & (y % 1 == 0)


COUNTS = Support(
    _is_count,
    f"a count: a whole number from 0 to {LARGEST_COUNT:,.0f}. Mend it, or use gaussian or lognormal",
    lambda y, trials: y + 0.5,
    whole=True,
    has_zero=True,
)
POSITIVE_COUNTS = Support(
    lambda y: _is_count(y) & (y > 0),
    f'a whole number from 1 to {LARGEST_COUNT:,.0f}. Mend it, or model the zeros with --zi "~ 1"',
    lambda y, trials: y - 0.5,
    whole=True,
)
SUCCESSES = Support(
    _is_count,
    "a whole number of successes. For a proportion, name its trials with --weights",
    lambda y, trials: (y + 0.5) / (trials + 1),
    whole=True,
    has_zero=True,
)
NUMBERS = Support(lambda y: np.abs(y) < 1e150, "a number whose square can be held. Rescale it", lambda y, trials: y)
POSITIVE = Support(
    lambda y: (y > 0) & (y < 1e150), 'a number above 0. Mend it, or model zeros with --zi "~ 1"', lambda y, trials: y
)
SHARES = Support(
    lambda y: (y > 0) & (y < 1),
    'a share strictly between 0 and 1. Model zeros with --zi "~ 1", or use binomial with the trials',
    lambda y, trials: y,
)
