"""The processes dX = beta (alpha - X) dt + sigma X^gamma dW: their priors, an approximation and simulation.

gamma is 0 for Ornstein-Uhlenbeck, 1/2 for Cox-Ingersoll-Ross, and a parameter for CKLS.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.spec.parameter import Parameter

ProcessName = Literal["cir", "ou", "ckls"]

PAPER_LEVEL_PRIOR = "uniform(0, 1)"
_POWERS = {"ou": 0.0, "cir": 0.5}
_SIMULATION_TRIES = 1000
"""Of one interval, before its parameters are taken to drive every Euler path below zero."""
_FORECAST_STEPS = 16  # They miss a sixteenth of an interval's skew.


@dataclass(frozen=True, eq=False)
class Intervals:
    """The stretches between consecutive observations."""

    starts: Floats
    ends: Floats
    lengths: Floats


def parameters(process: ProcessName, intervals: Intervals) -> list[Parameter]:
    """CIR has the paper's prior. The others have proper ones, wide on the scale of the series."""
    starts, changes, lengths = intervals.starts, intervals.ends - intervals.starts, intervals.lengths
    values = np.append(starts, intervals.ends[-1])
    mean, sd, step = float(values.mean()), float(values.std()), float(np.median(lengths))
    reversion = float((mean - starts) @ changes / ((mean - starts) ** 2 @ lengths))
    speed = min(max(reversion, 1 / float(lengths.sum())), 1 / step)
    power = _POWERS.get(process, 0.5)
    sigma = math.sqrt(np.mean(changes**2 / lengths / np.abs(starts) ** (2 * power)))
    speed_prior = f"exponential({step:.2g})"
    if process == "ou":
        digits = 1 - math.floor(math.log10(sd))
        return [
            Parameter("alpha", f"normal({round(mean, digits)!r}, {3 * sd:.2g})", start=mean),
            Parameter("beta", speed_prior, low=0, start=speed),
            Parameter("sigma", f"log_normal({math.log(sigma):.1f}, 2)", low=0, group="sd", start=sigma),
        ]
    priors = [PAPER_LEVEL_PRIOR, "flat", "log_uniform"]
    if process == "ckls":
        # The units of sigma depend on gamma, so its prior is the wider the further the series lies from 1.
        width = 2 + abs(math.log(mean))
        priors = [f"half_normal({3 * mean:.2g})", speed_prior, f"log_normal({math.log(sigma):.1f}, {width:.1f})"]
    return [
        Parameter("alpha", priors[0], low=0, start=mean),
        Parameter("beta", priors[1], low=0, start=speed, times="alpha"),
        Parameter("sigma", priors[2], low=0, group="sd", start=sigma),
        *([Parameter("gamma", "uniform(0, 2.5)", low=0, start=power)] if process == "ckls" else []),
    ]


class Residuals(NamedTuple):
    """Of each interval's end from its exact conditional mean, on the scale where the volatility is constant.

    That scale is Lamperti's, the integral of x^-gamma. They are near normal, and for OU exactly so.
    """

    errors: Floats
    variances: Floats
    log_jacobian: float
    """Of that scale, summed over the intervals."""


@np.errstate(all="ignore")
def residuals(process: ProcessName, intervals: Intervals, theta: Floats) -> Residuals:
    alpha, beta, sigma = theta[:3]
    decays = np.expm1(-beta * intervals.lengths)
    means = intervals.starts + (intervals.starts - alpha) * decays
    variances = sigma**2 * -decays * (2 + decays) / (2 * beta)
    if process == "ou":
        return Residuals(intervals.ends - means, variances, 0.0)
    power = _POWERS.get(process, theta[-1])
    log_ends, log_means, rest = np.log(intervals.ends), np.log(means), (1 - power) or 1e-12
    reaches = np.exp(rest * log_means)
    ito = 0.5 * power * variances / reaches
    errors = reaches * np.expm1(rest * (log_ends - log_means)) / rest + ito / np.hypot(1, ito / reaches)
    return Residuals(errors, variances, -power * log_ends.sum())


@np.errstate(all="ignore")
def approximate_log_likelihood(process: ProcessName, intervals: Intervals, steps: int, theta: Floats) -> float:
    """That of normal `Residuals`, falling off where an Euler step would overshoot the level.

    The process itself has a plateau there, white noise, along which an improper prior would lead the search away.
    """
    errors, variances, log_jacobian = residuals(process, intervals, theta)
    total = log_jacobian - 0.5 * np.sum(errors**2 / variances + np.log(2 * math.pi * variances))
    total -= np.sum(np.maximum(theta[1] * intervals.lengths / steps - 1, 0.0) ** 2)
    return float(total) if np.isfinite(total) else -math.inf


def advance(
    process: ProcessName, thetas: Floats, starts: Floats, lengths: Floats, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """For each row of theta, the mean and a draw of the value so long after each start.

    Each of a few steps has the exact mean, and the variance of the volatility at its start. For OU that is exact.
    """
    alpha, beta, sigma = thetas.T[:3, :, np.newaxis]
    power, steps = _POWERS.get(process, thetas[:, -1:]), 1 if process == "ou" else _FORECAST_STEPS
    decay, values = np.exp(-beta * lengths / steps), starts
    sds = sigma * np.sqrt(-np.expm1(-2 * beta * lengths / steps) / (2 * beta))
    for _ in range(steps):
        values = alpha + (values - alpha) * decay + sds * values**power * generator.standard_normal(sds.shape)
        values = values if process == "ou" else np.abs(values)
    return alpha + (starts - alpha) * decay**steps, values


def simulate_path(
    process: ProcessName,
    truth: dict[str, float],
    first: float,
    count: int,
    length: float,
    steps: int,
    generator: np.random.Generator,
) -> Floats:
    """`count` values `length` apart: exact for OU and CIR, and by `steps` Euler steps each for CKLS."""
    alpha, beta, sigma = truth["alpha"], truth["beta"], truth["sigma"]
    decay, values = math.exp(-beta * length), [first]
    for _ in range(count - 1):
        if process == "ou":
            sd = sigma * math.sqrt(-math.expm1(-2 * beta * length) / (2 * beta))
            values.append(generator.normal(alpha + (values[-1] - alpha) * decay, sd))
        elif process == "cir":
            unit = sigma**2 * -math.expm1(-beta * length) / (4 * beta)
            freedom = 4 * alpha * beta / sigma**2
            values.append(unit * generator.noncentral_chisquare(freedom, values[-1] * decay / unit))
        else:
            values.append(_euler_interval(truth, values[-1], length / steps, steps, generator))
    return np.array(values)


def _euler_interval(
    truth: dict[str, float], start: float, step: float, steps: int, generator: np.random.Generator
) -> float:
    """The end of a path that stays positive, as the likelihood counts no other."""
    alpha, beta, sigma, gamma = (truth[name] for name in ("alpha", "beta", "sigma", "gamma"))
    for _ in range(_SIMULATION_TRIES):
        place = start
        for shock in generator.normal(0, sigma * math.sqrt(step), steps).tolist():
            place += beta * (alpha - place) * step + math.exp(min(gamma * math.log(place), 700)) * shock
            if not 0 < place < 1e100:
                break
        else:
            return place
    raise InputError(
        "data.simulate.parameters: Euler paths at these values do not stay positive and finite. "
        "Lower sigma, or raise model.M."
    )
