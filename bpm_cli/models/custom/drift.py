"""Whether an estimator's mean changes with N, which an unbiased one's cannot.

Most estimators are plain means over their samples. That is an identity, checked without any noise: the
estimate from two samples is the mean of the estimates from each. Other estimators, such as particle filters,
are compared statistically at N and 4 N. Heavy tails also make a sample mean seem to rise with N, so that test
looks only at factors whose weights were tame in a separate pilot, gives both sides the same number of samples
in all, and must fail twice.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bpm_cli.arrays import Flags, Floats
from bpm_cli.errors import InputError
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.source import Source

Estimates = Callable[[Floats, Floats], Floats]
"""(theta, u) to the logs of the estimate's independent factors."""

_RATIO = 4
"""Of the two values of N that are compared."""
_MOST_SAMPLES = 1024
"""The largest N at which tame weights are sought."""
_PILOT = 24
"""The estimates at the larger N that tell whether the weights are tame."""
_MOST_REPLICATES = 250
"""The most estimates at the larger N in the test itself."""
_PILOT_WORK = 7e8
"""The nanoseconds that a pilot may take, since `bpm check` should answer in seconds."""
_TEST_WORK = 1e9
"""The same for the test."""
_MOST_VALUES = 4_000_000
"""Of all factors of all estimates that are held at once."""
_TAME_SHARE = 0.3
"""The least effective sample size, as a share of the estimates, at which a standard error is believed."""
_STANDARD_ERRORS = 5.0
"""A drift must be this large, since it refuses a user's model."""
_LEAST_DRIFT = 1e-4
"""A smaller share may be rounding, in an estimate that has next to no noise."""
_CAUSES = (
    "The estimate of the likelihood, not of its log, must be unbiased. The usual causes are averaging log "
    "weights instead of weights, summing weights without dividing by N, and normalising or clipping them."
)


def agree(first: ArrayLike, second: ArrayLike) -> bool:
    """Equal but for rounding, which a sum over threads or in another order may change."""
    return bool(np.allclose(first, second, rtol=1e-11, atol=1e-8))


def check_drift(
    model: Model, theta: Floats, estimates_at: Callable[[int], Estimates], generator: np.random.Generator
) -> list[str]:
    """Lines that say what was found. Raises InputError if the mean drifts."""
    if _is_plain_mean(model, theta, estimates_at, generator):
        return ["Passed: the estimate is a plain mean over its samples, so its mean does not depend on N."]
    lines = [_compare_means(model, theta, estimates_at, generator)]
    if model.layout(Request(model.preferences.least_samples)).averaging != "none":
        lines.append(
            "Caution: RQMC is allowed for this model, and is unbiased only for a plain mean over samples, "
            "which this estimate was not found to be. Use numbers: mc."
        )
    return lines


def _compare_means(
    model: Model, theta: Floats, estimates_at: Callable[[int], Estimates], generator: np.random.Generator
) -> str:
    def replicate(samples: int, count: int) -> tuple[Floats, Floats]:
        """Rows of log estimates at N and at 4 N."""
        sides = []
        for size, rows in (samples, _RATIO * count), (_RATIO * samples, count):
            estimates, source = estimates_at(size), Source(model.layout(Request(size)))
            sides.append(np.array([estimates(theta, source.draw(generator)) for _ in range(rows)]))
        return sides[0], sides[1]

    def work(samples: int) -> float:
        """Of one estimate at 4 N and its share of those at N."""
        small, large = (model.layout(Request(size)) for size in (samples, _RATIO * samples))
        return _RATIO * (model.work(small) + small.size) + model.work(large) + large.size

    samples = model.preferences.least_samples
    while True:
        pilot = replicate(samples, int(np.clip(_PILOT_WORK / work(samples), _PILOT // 3, _PILOT)))
        if _is_gross(*pilot) and _is_gross(*replicate(samples, len(pilot[1]))):
            gap = pilot[1].sum(axis=1).mean() - pilot[0].sum(axis=1).mean()
            raise _drift_error(samples, f"the log estimate changes by {gap:+.3g}, far more than its noise explains")
        tame = _is_tame(pilot[0]) & _is_tame(pilot[1])
        is_last = _RATIO * samples >= _MOST_SAMPLES or _PILOT * work(_RATIO * samples) > _PILOT_WORK
        if tame.mean() >= 0.5 or is_last:
            break
        samples *= _RATIO
    if not tame.any():
        return (
            f"Caution: even at N = {samples} the estimate is too noisy or heavy-tailed to tell whether its "
            "mean drifts with N. Try the check on fewer data."
        )
    count = int(np.clip(min(_TEST_WORK / work(samples), _MOST_VALUES / _RATIO / len(tame)), _PILOT, _MOST_REPLICATES))
    centres = _log_mean(np.concatenate(pilot))[tame]
    subject = f"a {model.unit}'s mean estimate" if len(tame) > 1 else "the mean estimate"
    findings = []
    for _ in range(2):
        drift, error = _relative_drift(*(side[:, tame] - centres for side in replicate(samples, count)))
        findings.append(f"{subject} changes by {drift:+.2%} (standard error {error:.2%})")
        if not abs(drift) > max(_STANDARD_ERRORS * error, _LEAST_DRIFT):
            verdict = "Passed: no drift with N was found" if len(findings) == 1 else "Caution: drift is unclear"
            return f"{verdict}. From N = {samples} to {_RATIO * samples}, {', and again '.join(findings)}."
    raise _drift_error(samples, findings[-1])


def _drift_error(samples: int, finding: str) -> InputError:
    return InputError(
        f"The mean estimate drifts with N, a sign of bias: from N = {samples} to {_RATIO * samples}, "
        f"{finding}. {_CAUSES}"
    )


def _is_plain_mean(
    model: Model, theta: Floats, estimates_at: Callable[[int], Estimates], generator: np.random.Generator
) -> bool:
    """Whether an estimate equals the mean of those from each of its samples alone, at two values of N."""
    single = model.layout(Request(model.preferences.least_samples))
    if single.averaging == "none" or single.cell_count != single.unit_count:
        return False
    one_at_a_time = single.averaging == "within_units" and not model.separable
    alone = estimates_at(1)
    for samples in (3, 32):
        layout = model.layout(Request(samples))
        if layout.cell_count != samples * single.cell_count:
            return False
        u = Source(layout).draw(generator).reshape(layout.width, layout.unit_count, samples)
        if one_at_a_time:  # A product of means is linear in one unit's samples while each other's are alike.
            others = np.arange(layout.unit_count) != generator.integers(layout.unit_count)
            u[:, others] = u[:, others, :1]
        parts = np.array([alone(theta, np.ascontiguousarray(u[:, :, index])) for index in range(samples)])
        whole = estimates_at(samples)(theta, u.reshape(layout.shape))
        if not (np.isfinite(whole).any() and agree(whole, _log_mean(parts))):
            return False
    return True


def _log_mean(logs: Floats) -> Floats:
    return np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))


def _is_tame(logs: Floats) -> Flags:
    with np.errstate(invalid="ignore"):
        return 2 * _log_mean(logs) - _log_mean(2 * logs) > math.log(_TAME_SHARE)


def _is_gross(small: Floats, large: Floats) -> bool:
    """An unbiased estimate's log falls short by about half its variance. Is the gap many times that?"""
    totals = small.sum(axis=1), large.sum(axis=1)
    if not all(np.isfinite(total).all() for total in totals):
        return False
    return bool(abs(totals[1].mean() - totals[0].mean()) > 10 + 5 * (totals[0].var() + totals[1].var()))


def _relative_drift(small: Floats, large: Floats) -> tuple[float, float]:
    """The change in the factors' mean and its standard error, as shares of that mean."""
    with np.errstate(all="ignore"):
        first, second = np.exp(small).mean(axis=1), np.exp(large).mean(axis=1)
        error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
        return float(second.mean() / first.mean() - 1), float(error / first.mean())
