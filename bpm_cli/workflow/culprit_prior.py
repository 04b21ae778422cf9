"""Whether a prior is the cause when set-up fails.

A model sees only the thetas that it is given, so its own message blames the data or its keys. The prior is the cause
if the estimate is zero throughout the priors' bulk, and positive once one parameter is moved out of its own.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, RunError
from bpm_cli.models.base import Model, Request
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source

_SIZES = np.r_[0.5, 0.9, 10.0 ** np.arange(-8, 9)]
"""The values that are tried, with either sign: a share's, and every order of magnitude that a unit could explain."""
_PRIOR_DRAWS = 30
"""If a tenth of the prior could give the data, so many draws would show it 19 times in 20."""
_SAMPLES = 32
"""Enough for a particle filter to survive at a theta that is only roughly right."""
_MOST_WORK = 3e9
"""Declared nanoseconds, past which a refusal is not kept waiting for its cause."""


@contextmanager
def blaming_prior(model: Model) -> Iterator[None]:
    """Begin the message of any failure with the prior that caused it, if one did."""
    try:
        yield
    except (InputError, RunError) as error:
        if (finding := _culprit(model)) is None:
            raise
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind(f"{finding}\nWithin the priors: {error}") from error.__cause__


@np.errstate(all="ignore")
def _culprit(model: Model) -> str | None:
    space, generator = model.space, generator_for(0, "culprit")
    layout = model.layout(Request(model.preferences.samples or max(model.preferences.least_samples, _SAMPLES)))
    if model.work(layout) * (_PRIOR_DRAWS + 2 * len(_SIZES) * len(space)) > _MOST_WORK:
        return None

    def is_possible(theta: Floats) -> bool:
        try:
            return math.isfinite(model.estimator(layout)(theta, Source(layout).draw(generator)))
        except Exception:  # The failure that is being explained may well be an exception.
            return False

    start = space.start()
    if is_possible(start) or (not space.improper() and any(map(is_possible, space.draw(generator, _PRIOR_DRAWS)))):
        return None
    for index, name in enumerate(space.names):
        for value in _outside_bulk(space, index):
            if is_possible(np.where(np.arange(len(space)) == index, value, start)):
                return (
                    f"priors.{name}: {space.priors[name]} seems to be the cause. The model cannot give these data "
                    f"where that prior has its mass, but it can at {name} = {value:g}. Widen or move that prior."
                )
    return None


def _outside_bulk(space: ParameterSpace, index: int) -> Floats:
    """Values that the model allows and the prior all but rules out, the nearest first."""
    parameter, (low, high) = space.parameters[index], space.bulk(index)
    values = np.r_[_SIZES, -_SIZES]
    values = values[(parameter.low < values) & (values < parameter.high) & ((values < low) | (values > high))]
    if low >= 0:  # A user who keeps a parameter from being negative means it.
        values = values[values > 0]
    return values[np.argsort(np.maximum(low - values, values - high), kind="stable")]
