"""The noise of an estimator, measured on fresh random numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import EstimatorError, failure_message
from bpm_cli.models.base import Model
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.source import Source, draw_keys
from bpm_cli.samplers.chain import Chain
from bpm_cli.samplers.proposals import Proposal
from bpm_cli.samplers.sampler import Sampler
from bpm_cli.samplers.state import Schedule
from bpm_cli.samplers.updates import Update

QUIET = 0.1
"""A variance that costs a few percent of the acceptance at most, whatever the update."""
GLANCE = 20
"""The replicates of a first look, which is all that a quiet estimate needs."""
_MOST_RHO = 1 - 1e-7
"""The theory divides by 1 - rho."""
_WIDE_PILOT_NUMBERS = 2_000_000
"""Some tens of megabytes."""
_ZERO_WEIGHT_GAP = 10.0
"""An estimate this far below the best is all but never accepted, so it can stand for one of zero."""
_REJECTION_GAP = 2.5
"""An estimate this far below the median, and three sds by the upper half, is a rejection however much lower it is.
So `auto` raises it to there, lest a rare disaster count as constant noise."""
_LEAST_FOR_QUANTILES = 12
"""The replicates that it needs in order to tell."""
_LARGEST_ERROR = 1e50
"""Its square can still be summed."""
_RENEWALS = 5
"""Of u, after which a chain that moves it alone is stationary."""
_LEAST_CEILING_MOVES = 200
"""So many give an acceptance to within 0.04."""
_MOST_CEILING_MOVES = 2000
"""So many give it to within 0.01."""


@dataclass(frozen=True, eq=False)
class Noise:
    variance: float
    """Of the whole log estimate."""
    rho: float
    """Between the log estimates before and after one update of u."""
    unit_variances: Floats | None = None


@dataclass(frozen=True, eq=False)
class Spread:
    """The noise across the posterior."""

    variance: float
    """Of the log estimate, averaged over thetas."""
    coupling: float
    """The part of it that changes from theta to theta. That is how far u pulls theta, in posterior variances, and
    so how much a slow u slows the chain."""
    shares: Floats
    """Of the variance, for each independent unit."""
    typical: float
    """The median of the variance over the thetas, which a few far ones cannot swell."""


def replicates(sampler: Sampler, budget: float, least: int, most: int) -> int:
    """How many estimates on wholly new numbers fit in a budget of work."""
    return int(np.clip(budget / Sampler(sampler.model, sampler.layout, sampler.numbers).work, least, most))


def measure(sampler: Sampler, theta: Floats, count: int, generator: np.random.Generator) -> Noise:
    """From `count` draws of u. Where the blocks are not independent factors, rho comes from pairs."""
    units = None
    if sampler.model.separable:
        units = _spread(_replicate(sampler, theta[np.newaxis], count, generator))[0].var(axis=0, ddof=1)
    if units is not None and sampler.correlation == 0:
        return Noise(float(units.sum()), 1 - 1 / sampler.block_count, units)
    estimator = _checked(sampler.model, sampler.model.estimator(sampler.layout))
    independent = sampler.block_count == 1 and sampler.correlation == 0
    pairs = np.empty((count, 2))
    for pair, key in zip(pairs, draw_keys(generator, count), strict=True):
        update = Update(sampler.source, sampler.correlation, sampler.source.draw(generator))
        moved = update.propose(int(generator.integers(sampler.block_count)), key)
        pair[:] = estimator(theta, update.current), estimator(theta, moved)
    pairs = _spread(pairs.reshape(1, -1, 1)).reshape(count, 2)
    variance = float(pairs.var(ddof=1) if units is None else units.sum())
    if independent or variance == 0:
        return Noise(variance, 0.0, units)
    rho = 1 - float(np.mean(np.diff(pairs) ** 2)) / 2 / variance
    return Noise(variance, min(max(rho, 0.0), _MOST_RHO), units)


def measure_briefly(sampler: Sampler, theta: Floats, count: int, generator: np.random.Generator) -> Noise:
    """As `measure`, but a glance is all if it finds the estimate quiet."""
    if count > 2 * GLANCE and (look := measure(sampler, theta, GLANCE, generator)).variance < QUIET:
        return look
    return measure(sampler, theta, count, generator)


def plain_variance(sampler: Sampler, theta: Floats, count: int, generator: np.random.Generator) -> float:
    return float(_spread(_replicate(sampler, theta[np.newaxis], count, generator))[0].var(axis=0, ddof=1).sum())


def spread_across(
    sampler: Sampler, thetas: Floats, count: int, generator: np.random.Generator, wary: bool = False
) -> Spread:
    """If `wary`, a unit's variance is at least the log of its estimate's relative second moment.

    The two are equal for a normal error. Rare overestimates, which make a chain stick, show in the second alone.
    """
    errors = _spread(_replicate(sampler, thetas, count, generator))
    if count >= _LEAST_FOR_QUANTILES:
        middle, upper = np.quantile(errors, [0.5, 0.84], axis=1, keepdims=True)
        errors = np.maximum(errors, middle - np.maximum(3 * (upper - middle), _REJECTION_GAP))
    errors -= errors.mean(axis=1, keepdims=True)
    errors = errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    typical = float(np.median((errors**2).sum(axis=(1, 2)))) / (count - 1)
    variances = (errors**2).sum(axis=1) / (count - 1)
    if wary:
        weights = np.exp(errors - errors.max(axis=1, keepdims=True))
        variances = np.maximum(variances, np.log((weights**2).mean(axis=1) / weights.mean(axis=1) ** 2))
    variances = variances.mean(axis=0)
    errors -= errors.mean(axis=0)
    coupling = float((errors**2).sum()) / max(len(thetas) - 1, 1) / (count - 1)
    return Spread(float(variances.sum()), coupling, variances / (variances.sum() or 1.0), typical)


def overestimates(sampler: Sampler, thetas: Floats, log_estimates: Floats, generator: np.random.Generator) -> Floats:
    """How far each log estimate is above the log likelihood at its theta, as fresh numbers estimate that."""
    fresh = np.logaddexp.reduce(_replicate(sampler, thetas, GLANCE, generator), axis=1) - math.log(GLANCE)
    return log_estimates - fresh.sum(axis=1)


def ceiling(sampler: Sampler, theta: Floats, budget: float, generator: np.random.Generator) -> float | None:
    """The acceptance of a chain that moves u alone, or None if the budget cannot bring one to stationarity.

    The theory's formula needs a normal error. A few very low estimates swell the variance, yet cost few rejections.
    """
    settling = math.ceil(_RENEWALS * sampler.block_count / (1 - sampler.correlation))
    count = min(int(budget / sampler.work) - settling, _MOST_CEILING_MOVES)
    if count < _LEAST_CEILING_MOVES:
        return None
    position = sampler.model.space.unconstrain(theta)
    still, schedule = Proposal(position, 1e-12 * np.eye(len(theta))), Schedule(settling, 0, latents=False)
    chain = Chain(sampler, still, schedule, int(generator.integers(2**31)), ("ceiling",))
    chain.advance()
    earlier, chain.schedule = chain.state.accepted, replace(schedule, iterations=settling + count)
    chain.advance()
    return (chain.state.accepted - earlier) / count


def _replicate(sampler: Sampler, thetas: Floats, count: int, generator: np.random.Generator) -> Floats:
    """Log estimates shaped (thetas, draws of u, independent factors)."""
    model, source = sampler.model, Source(sampler.layout, sampler.numbers, sampler.block_count)
    estimator = model.estimator(sampler.layout)
    estimate = _checked(model, estimator.unit_estimates if model.separable else estimator)
    values = np.empty((len(thetas), count, sampler.layout.unit_count if model.separable else 1))
    for replicate in range(count):
        u = source.draw(generator)
        for index, theta in enumerate(thetas):
            values[index, replicate] = estimate(theta, u)
    return values


def _spread(values: Floats) -> Floats:
    """Make (theta, draw, factor) log estimates fit for a variance, by raising an estimate of zero to a tiny one.

    Only for tuning: to a chain, both are a rejection.
    """
    if np.isfinite(values).all():
        return values
    peaks = np.nan_to_num(values.max(axis=1, keepdims=True), neginf=0.0)
    gaps = _ZERO_WEIGHT_GAP * (1 + np.arange(values.shape[1]) % 2)[:, np.newaxis]
    return np.where(np.isfinite(values), values, peaks - gaps)


def _checked(model: Model, estimate: Callable[[Floats, Floats], Any]) -> Callable[[Floats, Floats], Any]:
    def checked(theta: Floats, u: Floats) -> Any:
        try:
            value = estimate(theta, u)
        except Exception as error:
            raise EstimatorError(failure_message(model.space.names, theta, error)) from error
        if not np.max(value) < math.inf:
            raise EstimatorError(failure_message(model.space.names, theta, float(np.max(value))))
        return value

    return checked


def wide_pilot(layout: Layout, most: int, generator: np.random.Generator) -> tuple[Layout, Floats, Floats]:
    """Evenly spread numbers that reach further into the tails than real ones, and the masses that undo that.

    A few units owe their variance to weights that thousands of plain draws would not meet.
    """
    count = int(np.clip(_WIDE_PILOT_NUMBERS / (layout.unit_count * layout.width), 8, most))
    pilot = layout.with_counts(np.full(layout.unit_count, 1 << (count.bit_length() - 1)))
    u = Source(pilot, "rqmc").draw(generator)
    stretch = 1.0 if layout.uniform else 1 + 1.2 / layout.width
    return pilot, stretch * u, np.exp((1 - stretch**2) / 2 * (u**2).sum(axis=0))
