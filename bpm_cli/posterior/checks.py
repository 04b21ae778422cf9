"""Whether a fitted regression could have given its data: a posterior predictive check, and quantile residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.formulas.design import Design
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.given_series import innovation_scores
from bpm_cli.posterior.predictive_failure import predictive_failure
from bpm_cli.posterior.responses import each_draw
from bpm_cli.sections import ReportSection, describe, quantiles, tails
from bpm_cli.terms.predictor import PredictorDraws, term_values
from bpm_cli.terms.regression import Regression

_MOST_BINS = 14
_MOST_FACTORS = 4
_REPLICATED_VALUES = 1_000_000
"""Rows times simulated data sets, which take about a tenth of a second."""
_LEAST_REPLICATES = 40
"""With fewer, a 95% interval would be the range."""
_MOST_REPLICATES = 300
_MOST_CASES = 200_000
"""Rows whose weights count cases are written out up to this many."""
MOST_RESIDUALS = 20_000
_RESIDUAL_DRAWS = 5
RARE = 0.001
"""The p-value below which residuals fail, at most of the draws."""
_LEAST_DISTANCE = 0.02
"""Between the residuals' distribution and the uniform. Enough rows would show any smaller one, which does no harm."""
_OUTER_SHARE = 0.002
"""Of the rows, those that a right model puts in its far tails. The check fails at three times as many."""
_OUTLINE = ("smallest", "median", "mean", "largest", "sd")
_LARGEST = 1e100
"""A simulated response counts as at most this, so that its square is finite."""


def fit_checks(regression: Regression, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
    weights = np.broadcast_to(regression.likelihood.response.weights, len(regression.likelihood))
    counts_cases = bool((weights % 1 == 0).all() and weights.sum() <= max(_MOST_CASES, len(weights)))
    rows = np.repeat(np.arange(len(weights)), weights.astype(int) if counts_cases else weights > 0)
    sections = _residuals(regression, rows, posterior, generator)
    # The model does not say which rows of a new data set would be censored.
    if regression.likelihood.response.censoring is None or posterior.is_prior:
        sections = _predictive_check(regression, rows, posterior, generator) + sections
    if counts_cases:
        return sections
    remark = " Each row counts once here, whatever its weight, so no verdict is given."
    return [replace(each, caption=each.caption + remark, failure=None) for each in sections]


def _on_rows(regression: Regression, rows: Ints) -> tuple[Design, Likelihood]:
    if np.array_equal(rows, np.arange(len(regression.likelihood))):
        return regression.design, regression.likelihood
    return regression.design.take(rows), regression.likelihood.take(rows)


def _residuals(
    regression: Regression, rows: Ints, posterior: Posterior, generator: np.random.Generator
) -> list[ReportSection]:
    """At one joint draw, a right model's residuals are exactly independent normals. At the mean they would not be."""
    if posterior.is_prior or posterior.joint()[1].shape[1] != regression.latent_size:
        return []
    is_sample = len(rows) > MOST_RESIDUALS
    if is_sample:
        rows = np.sort(generator.choice(rows, MOST_RESIDUALS, replace=False))
    eta, uniforms = quantile_residuals(regression, rows, posterior, generator)
    steps = np.sort(uniforms) - (np.arange(len(rows)) + 0.5) / len(rows)
    distances = np.abs(steps).max(axis=1) + 0.5 / len(rows)
    shown = np.argsort(distances)[_RESIDUAL_DRAWS // 2]
    outer = int(np.median((np.abs(uniforms - 0.5) > (1 - _OUTER_SHARE) / 2).sum(axis=1)))
    numbers = regression.design.rows[rows] + 1
    table = pd.DataFrame({"row": numbers, "predictor": eta[shown], "residual": special.ndtri(uniforms[shown])})
    caption = (
        "Each row's place in its fitted distribution, at one draw of the parameters and effects, as a normal score. "
        "Under a right model the points follow the line, and show no pattern against the predictor."
    )
    if regression.correlation is not None:
        caption += " Each distribution is given the earlier rows of its series."
    if is_sample:
        caption += f" These are {len(rows):,} rows chosen at random."
    failure = _residual_failure(len(rows), distances[shown], outer)
    return [ReportSection("residuals", "Quantile residuals", caption, table, "residuals", "predictor", failure=failure)]


def quantile_residuals(
    regression: Regression, rows: Ints, posterior: Posterior, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """The predictor, and each row's place from 0 to 1 in its distribution, both shaped (a few draws, rows)."""
    joint = posterior.draws_of(regression.terms, _RESIDUAL_DRAWS)
    if regression.correlation is not None:
        eta, scores = innovation_scores(regression, joint)
        return eta[:, rows], special.ndtr(scores[:, rows]).clip(1e-16, 1 - 1e-16)
    design, likelihood = _on_rows(regression, rows)
    draws = PredictorDraws(regression.mean, joint, design)
    eta = draws.values(design)
    lower, upper = each_draw(likelihood, eta, draws.thetas[:, regression.auxiliary], _distribution).swapaxes(0, 1)
    uniforms = (lower + (upper - lower) * generator.random(eta.shape)).clip(1e-16, 1 - 1e-16)
    return eta, uniforms


def _distribution(conditional: ConditionalLikelihood, eta: Floats) -> Floats:
    return np.stack(conditional.distribution(eta), axis=1)


def _residual_failure(count: int, distance: float, outer: int) -> str | None:
    expected = _OUTER_SHARE * count
    if outer > 3 * expected and special.bdtrc(outer - 1, count, _OUTER_SHARE) < RARE:
        return f"{outer:,} rows lie far in the tails of their fitted distributions, where {expected:.2g} are expected."
    if distance > _LEAST_DISTANCE and special.kolmogorov(distance * np.sqrt(count)) < RARE:
        return f"The residuals' distribution is up to {distance:.0%} away from that of a right model."
    return None


@dataclass(frozen=True)
class _Check:
    title: str
    labels: list[str]
    statistic: Callable[[Floats], Floats]
    step: Floats | float = 1.0
    """The change that one row or group makes, which no check can resolve."""


def _predictive_check(
    regression: Regression, rows: Ints, posterior: Posterior, generator: np.random.Generator
) -> list[ReportSection]:
    design, likelihood = _on_rows(regression, rows)
    count = int(np.clip(_REPLICATED_VALUES / len(rows), _LEAST_REPLICATES, _MOST_REPLICATES))
    joint = posterior.draws_of(regression.without_groups().terms, count)
    factors = {name: design.parts[places[0]].group for name, places in regression.factors.items()}
    correlation = regression.correlation
    if correlation is not None:
        covariance = correlation.fitted_covariance(likelihood)
        if len(correlation.sizes) > 1:
            factors.setdefault(correlation.series.call.group_name, correlation.series.places.series)
    checks = _checks(design, likelihood, factors, None if posterior.is_prior else joint.thetas.mean(axis=0))
    if not checks:
        return []
    replicates, outlines = [], []
    for index, theta in enumerate(joint.thetas):
        eta = regression.mean.fixed(theta[np.newaxis], design)[0]
        for term, part in zip(regression.terms, design.parts, strict=True):
            if term.population_level:
                effects = joint.latents[joint.picks[index], term.latent_span].reshape(term.size, -1)
            else:
                effects = term.draw(theta, generator)
            eta += term_values(part, effects, part.group)
        if correlation is None:
            y = likelihood.at(theta[regression.auxiliary]).draw(eta, generator)
        else:
            y = eta + correlation.draw(covariance, theta[regression.residual_span], generator)
        replicates.append(np.concatenate([check.statistic(y) for check in checks]))
        if posterior.is_prior:
            outlines.append(_outline(y))
    draws = np.array(replicates)
    observed = np.concatenate([check.statistic(likelihood.response.y) for check in checks])
    titles, labels = zip(*((check.title, label) for check in checks for label in check.labels), strict=True)
    table = pd.DataFrame({"check": titles, "bin": labels, "observed": observed, **describe(draws), **tails(draws)})
    kept = "covariates and new effects" if regression.factors else "covariates"
    causes = "another family, effects that are not normal," if regression.factors else "another family,"
    caption = (
        f"The data beside {len(draws)} data sets simulated from the fit, with the same {kept}. Points far outside "
        f"their bars suggest {causes} or a missing term."
    )
    if posterior.is_prior:
        caption = (
            f"The data beside {len(draws)} data sets simulated from the priors, with the same {kept}. The bars should "
            "cover whatever could plausibly occur. Most rows in the outermost bins mean that the priors are very wide."
        )
        check = ReportSection(
            "predictive_check", "Prior predictive check", caption, table, "intervals", "bin", "", "check"
        )
        return [_prior_outline(design.response_name, likelihood.response.y, np.array(outlines)), check]
    steps = np.concatenate([np.broadcast_to(check.step, len(check.labels)) for check in checks])
    failure = predictive_failure(table, draws, steps)
    title = "Posterior predictive check"
    return [ReportSection("predictive_check", title, caption, table, "intervals", "bin", "", "check", failure)]


def _outline(y: Floats) -> Floats:
    """In the order of `_OUTLINE`."""
    y = y.clip(-_LARGEST, _LARGEST)
    return np.array([y.min(), np.median(y), y.mean(), y.max(), y.std()])


def _prior_outline(name: str, observed: Floats, simulated: Floats) -> ReportSection:
    low, median, high = quantiles(simulated, [0.025, 0.5, 0.975])
    table = pd.DataFrame({"check": _OUTLINE, "observed": _outline(observed), "q2.5": low, "q50": median, "q97.5": high})
    caption = (
        f"Over the rows of the data, and over those of each of {len(simulated)} data sets simulated from the priors."
    )
    return ReportSection("prior_predictions", f"What the priors expect of {name}", caption, table, "table")


def _checks(design: Design, likelihood: Likelihood, factors: dict[str, Ints], theta: Floats | None) -> list[_Check]:
    """With no typical `theta`, as under the prior, there is no prediction to sort the rows by."""
    family, response, name = likelihood.family, likelihood.response, design.response_name
    counts, checks = family.support.whole and not family.thresholds, []

    def histogram(title: str, summary: Callable[[Floats], Floats], bins: tuple[Floats, list[str]]) -> _Check:
        cuts, labels = bins
        size = len(labels)
        return _Check(
            title, labels, lambda y: np.bincount(cuts.searchsorted(summary(y), "right"), minlength=size).astype(float)
        )

    def of_groups(factor: str, group: Ints) -> _Check:
        group = np.unique(group, return_inverse=True)[1]
        kind, divisor = ("total", 1) if counts else ("mean", np.bincount(group))
        bins = _bins(np.bincount(group, response.y) / divisor, counts)
        return histogram(
            f"Groups of {factor}, by their {kind} of {name}", lambda y: np.bincount(group, y) / divisor, bins
        )

    # Any fit with an intercept gets the share of ones right.
    if theta is None or not np.isin(response.y, (0, 1)).all():
        levels = design.response_levels if family.thresholds else None
        bins = (np.array(family.levels[1:]), levels) if levels else _bins(response.y, counts)
        checks.append(histogram(f"Rows, by their value of {name}", lambda y: y, bins))
    checks += [of_groups(*factor) for factor in list(factors.items())[:_MOST_FACTORS]]
    if theta is None:
        return checks
    predicted = design.offset + design.fixed @ theta[: design.fixed.shape[1]]
    tenths, tenth = np.unique(
        np.quantile(predicted, np.arange(1, 10) / 10).searchsorted(predicted), return_inverse=True
    )
    if len(tenths) > 2:
        exposure = np.maximum(np.bincount(tenth, response.trials * np.ones(len(tenth))), 1)
        title, labels = f"Mean of {name}, by tenth of the fixed terms' prediction", [str(each + 1) for each in tenths]
        checks.append(
            _Check(title, labels, lambda y: np.bincount(tenth, y) / exposure, family.support.whole / exposure)
        )
    return checks


def _bins(y: Floats, whole: bool) -> tuple[Floats, list[str]]:
    """The lower edge of each bin but the first, and every bin's label."""
    count = int(np.clip(2 * np.sqrt(len(y)), 4, _MOST_BINS))
    if not whole:
        low, high = np.quantile(y, [0.005, 0.995])
        cuts = np.unique(np.linspace(low, high, count - 1))
        digits = 3 + int(np.log10(max(np.abs(cuts).max() / max(np.ptp(cuts), 1e-300), 1))) if len(cuts) > 1 else 6
        texts = [f"{cut:.{digits}g}" for cut in cuts]
        return cuts, [f"below {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"{texts[-1]} up"]
    cuts = np.unique(np.geomspace(max(y.min(), 1), max(np.quantile(y, 0.998), 1), count).round())
    spans = [f"{a:.0f}" if b == a + 1 else f"{a:.0f} to {b - 1:.0f}" for a, b in pairwise([0, *cuts])]
    return cuts, [*spans, "1" if y.max() == 1 else f"{cuts[-1]:.0f} up"]
