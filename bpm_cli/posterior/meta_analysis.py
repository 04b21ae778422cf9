"""What a response with known standard errors adds to the page: a forest plot, and the spread of the true values."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.posterior.draws import Posterior
from bpm_cli.sections import ReportSection, describe_95
from bpm_cli.terms.predictor import PredictorDraws
from bpm_cli.terms.regression import Regression

_DRAWS = 4000
"""The ends of the prediction interval are then good to about 0.04 sd."""


def typical_se(se: Floats) -> float:
    """The one that stands for them all in I^2 (Higgins and Thompson, 2002)."""
    if len(se) == 1:
        return float(se[0])
    weights = np.sort(se**-2)
    products = weights[1:] @ weights.cumsum()[:-1]
    return float(np.sqrt((len(se) - 1) * weights.sum() / (2 * products)))


def with_one_se(likelihood: Likelihood, se: float) -> Likelihood:
    return likelihood.with_response(replace(likelihood.response, se=np.full(len(likelihood), se)))


def meta_analysis(regression: Regression, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
    design = regression.design
    if design.se is None or posterior.joint()[1].shape[1] < regression.latent_size:
        return []
    average, new, variances = _true_values(regression, posterior, generator)
    varies = bool(regression.factors) or regression.likelihood.estimates_dispersion
    draws = {"Average": average}
    if varies:
        draws["New study (prediction interval)"] = new
    pooled = pd.DataFrame({"study": list(draws), **describe_95(np.column_stack(list(draws.values())))})
    reach = ndtri(0.975) * design.se
    y = design.response
    studies = pd.DataFrame({"study": _labels(regression), "mean": y, "q2.5": y - reach, "q50": y, "q97.5": y + reach})
    forest = pd.concat([studies.assign(se=design.se), pooled], ignore_index=True)

    if varies and regression.likelihood.family.quadratic:
        draws["Heterogeneity sd (tau)"] = np.sqrt(variances)
        draws["I-squared"] = variances / (variances + typical_se(design.se) ** 2)
    summary = pd.DataFrame({"quantity": list(draws), **describe_95(np.column_stack(list(draws.values())))})
    meaning = "the average true value"
    if varies:
        meaning += ", and the true value in a new study"
    if design.covariates:
        meaning += ", at the mean of the studies' covariates"
    caption = (
        f"Each study's own estimate, with 1.96 standard errors on either side. The median and 95% interval of {meaning}"
        ", follow them."
    )
    return [
        ReportSection("meta_analysis", "Meta-analysis", f"The posterior of {meaning}.", summary, "table"),
        ReportSection("forest", "Forest plot", caption, forest, "estimates", "study", design.response_name),
    ]


def _true_values(
    regression: Regression, posterior: Posterior, generator: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Draws of the average, of a new study's true value, and of the variance between studies if that is normal."""
    population = regression.without_groups()
    draws = PredictorDraws(population.mean, posterior.draws_of(population.terms, _DRAWS), population.design)
    centres = np.sum([eta.sum(axis=1) for _, _, eta in draws.pieces()], axis=0) / len(regression.likelihood)
    thetas = draws.thetas
    # The new study takes the columns of its effects, and those of its sigma, from one of the fitted rows.
    rows = generator.integers(len(regression.likelihood), size=len(thetas))
    variances, new_variances = np.zeros((2, len(thetas)))
    for term, part in zip(regression.terms, regression.design.parts, strict=True):
        if not term.population_level:
            factors = term.written_factors(thetas)
            variances += (part.random.T @ part.random @ factors * factors).sum(axis=(1, 2)) / len(part.random)
            new_variances += (np.einsum("de,def->df", part.random[rows], factors) ** 2).sum(axis=1)
    new = centres + np.sqrt(new_variances) * generator.standard_normal(len(thetas))
    true = with_one_se(regression.likelihood, 0.0)
    average = true.family.mean(centres, true.split(thetas[0, regression.auxiliary])[0])
    if not true.estimates_dispersion:
        return average, true.family.mean(new, true.split(thetas[0, regression.auxiliary])[0]), variances
    for index, (theta, row) in enumerate(zip(thetas, rows, strict=True)):
        auxiliary = true.split(theta[regression.auxiliary])[0]
        sds = auxiliary.dispersion * np.sqrt(regression.variance_inflation(theta))
        variances[index] += np.mean(sds**2)
        new[index] = true.family.draw(new[[index]], auxiliary._replace(dispersion=sds[row]), generator)[0]
    return average, new, variances


def _labels(regression: Regression) -> list[str]:
    """Those of the finest factor, with the row's number unless every level has just one."""
    design = regression.design
    numbers = [f"row {row + 1}" for row in design.rows.tolist()]
    parts = [design.parts[places[0]] for places in regression.factors.values()]
    if not parts:
        return numbers
    part = max(parts, key=lambda each: len(np.unique(each.group)))
    labels = [part.group_labels[level] for level in part.group.tolist()]
    if len(set(labels)) == len(labels):
        return labels
    return [f"{label}, {number}" for label, number in zip(labels, numbers, strict=True)]
