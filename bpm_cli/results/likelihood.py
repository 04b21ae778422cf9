"""The log likelihood at one theta, from independent replicates of a model's unbiased estimate.

With K replicates L[k, i] of each independent unit i, or of the whole estimate if it has no such units,

    log likelihood = sum over i of log mean over k of L[k, i],
    se^2 = sum over i of var(L[., i]) / (K mean(L[., i])^2),

by the delta method. The logarithm is biased down by se^2 / 2, which is added back. Both hold only if every unit's
replicates have even weights, so N is first raised until they do. Where they still do not, the variance of that unit's
log estimates stands in for its term of se^2, and the result is marked.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import RunError, failure_message
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.samplers.sampler import MEMORY_LIMIT, Sampler
from bpm_cli.spec.experiment import Method
from bpm_cli.tuning.limits import stated_layout

_WANTED_SE = 0.005
"""Far below any difference in log likelihood that matters."""
_WORK = 4e9
"""Declared nanoseconds, after which a larger standard error is accepted."""
_LEAST_REPLICATES = 40
"""With as many, a standard error is itself known to about a tenth."""
_MOST_REPLICATES = 5000
"""For a user's estimator, which may be far slower than it declares."""
_MOST_VALUES = 10**7
"""Of replicates times units, which are all kept in memory."""
_PILOT_REPLICATES = 10
_QUIET_VARIANCE = 0.5
"""Of a unit's log estimate. Below it, the ESS of log-normal weights is over 60%."""
_LEAST_WORK = 2e5
"""Of one estimate. Below it the call costs more than the samples, so a larger N is free."""
_GROWTH = 4
_MOST_SAMPLES = 2**20
_LEAST_ESS = 10.0
"""Of one unit's weights. With fewer, their sample variance says little about the weights that were not met."""


@dataclass(frozen=True)
class MeanEstimate:
    log_likelihood: float
    se: float
    variance: float
    """Of the log of one estimate."""
    cpu_seconds: float
    """Of one estimate, with the drawing of its random numbers."""
    samples: int
    replicates: int
    is_reliable: bool


@dataclass(frozen=True)
class Replicates:
    logs: Floats
    """The log sizes of the estimates, shaped (replicates, units)."""
    signs: Floats
    cpu_seconds: float

    def __add__(self, other: "Replicates") -> "Replicates":
        logs = np.concatenate([self.logs, other.logs])
        return Replicates(logs, np.concatenate([self.signs, other.signs]), self.cpu_seconds + other.cpu_seconds)


@np.errstate(all="ignore")
def estimate_likelihood(model: Model, theta: Floats, method: Method, seed: int) -> MeanEstimate:
    generator = generator_for(seed, "likelihood")
    sampler = _sampler(model.centred_at(theta), theta, method, generator)
    drawn = _replicate(sampler, theta, _LEAST_REPLICATES, generator)
    most = int(min(_WORK / sampler.work, _MOST_REPLICATES, _MOST_VALUES / drawn.logs.shape[1]))
    while True:
        found = averaged(drawn, round(sampler.layout.samples))
        if found.replicates >= most or (found.is_reliable and found.se <= _WANTED_SE):
            return found
        drawn += _replicate(sampler, theta, min(found.replicates, most - found.replicates), generator)


def _sampler(model: Model, theta: Floats, method: Method, generator: np.random.Generator) -> Sampler:
    """With the method's N if it states one, and otherwise the least at which every unit is quiet."""
    numbers = "mc" if method.numbers == "auto" else method.numbers
    if not isinstance(method.N, str):
        return Sampler(model, stated_layout(model, method), numbers)
    samples = model.preferences.samples or model.preferences.least_samples
    sampler = Sampler(model, model.layout(Request(samples)), numbers)
    while samples < _MOST_SAMPLES:
        samples *= _GROWTH
        larger = replace(sampler, layout=model.layout(Request(samples)))
        if larger.work * _LEAST_REPLICATES > _WORK or larger.memory > MEMORY_LIMIT:
            break
        logs = _replicate(sampler, theta, _PILOT_REPLICATES, generator).logs
        is_exact = np.isfinite(logs).all() and not np.ptp(logs, axis=0).any()
        if is_exact or (sampler.work > _LEAST_WORK and (logs.var(axis=0) < _QUIET_VARIANCE).all()):
            break
        sampler = larger
    return sampler


def _replicate(sampler: Sampler, theta: Floats, count: int, generator: np.random.Generator) -> Replicates:
    estimator, names = sampler.estimator(), sampler.model.space.names
    is_signed = "sign" in estimator.statistic_names
    evaluate = estimator.unit_estimates if sampler.model.separable and not is_signed else estimator
    logs, signs, began = [], [], 0.0
    for replicate in range(count + 1):
        if replicate == 1:  # The first call may set itself up, so it is not counted.
            began = cpu_clock()
        u = sampler.source.draw(generator)
        try:
            values = np.array(evaluate(theta, u), ndmin=1)
        except Exception as error:
            raise RunError(failure_message(names, theta, error)) from error
        if not values.max() < math.inf:
            raise RunError(failure_message(names, theta, float(values.max())))
        logs.append(values)
        own = estimator.statistics[sampler.model.integrated_size :]
        signs.append(own[estimator.statistic_names.index("sign")] if is_signed else 1.0)
    return Replicates(np.array(logs[1:]), np.array(signs[1:]), cpu_clock() - began)


@np.errstate(all="ignore")
def averaged(drawn: Replicates, samples: int) -> MeanEstimate:
    logs, count = drawn.logs, len(drawn.logs)
    peaks = logs.max(axis=0)
    weights = drawn.signs[:, np.newaxis] * np.exp(logs - peaks)
    means = weights.mean(axis=0)
    seconds = drawn.cpu_seconds / count
    if not (means > 0).all():
        return MeanEstimate(-math.inf, math.nan, math.nan, seconds, samples, count, is_reliable=False)
    squared_errors = weights.var(axis=0, ddof=1) / (count * means**2)
    value = float((peaks + np.log(means) + squared_errors / 2).sum())
    is_even = count * means**2 >= _LEAST_ESS * (weights**2).mean(axis=0)
    log_variances = np.nanvar(np.where(logs > -math.inf, logs, np.nan), axis=0)
    se = math.sqrt(np.where(is_even, squared_errors, np.maximum(squared_errors, log_variances)).sum())
    variance = float(logs.var(axis=0, ddof=1).sum()) if np.isfinite(logs).all() else math.inf
    return MeanEstimate(value, se, variance, seconds, samples, count, bool(is_even.all()))
