"""What any mixed model adds to the results, whatever its family and however many parts it has."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.posterior.autocorrelation import autocorrelation_check
from bpm_cli.posterior.checks import fit_checks
from bpm_cli.posterior.covariate_effects import covariate_effects
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.meta_analysis import meta_analysis, typical_se, with_one_se
from bpm_cli.posterior.ratios import ratios
from bpm_cli.sections import ReportSection, describe, describe_95, tails
from bpm_cli.terms.base import TermFit
from bpm_cli.terms.regression import Regression

_SHARE_DRAWS = 1000


def mixed_sections(mixed: Mixed, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
    with np.errstate(all="ignore"):  # Chains that have gone astray must still get their page.
        return [
            *ratios(mixed, posterior),
            *meta_analysis(mixed, posterior, generator),
            *variance_shares(mixed, posterior),
            *residual_correlations(mixed, posterior),
            *covariate_effects(mixed, posterior),
            *term_sections(mixed, posterior, generator),
            *group_effects(mixed, posterior),
            *fit_checks(mixed, posterior, generator),
            *autocorrelation_check(mixed, mixed.times, posterior, generator),
        ]


def term_sections(mixed: Regression, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
    """What the terms say of themselves. Sections of one name are joined under the first one's title and caption."""
    if not mixed.terms or posterior.joint()[1].shape[1] < mixed.latent_size:
        return []
    draws = posterior.draws_of(mixed.terms)
    reported = mixed.reported(draws.thetas)
    joined: dict[str, ReportSection] = {}
    for term, part in zip(mixed.terms, mixed.design.parts, strict=True):
        for section in term.report_sections(TermFit(draws, reported, mixed.design, part, mixed.likelihood), generator):
            if first := joined.get(section.name):
                table = pd.concat([first.table, section.table], ignore_index=True)
                section = replace(first, table=table, failure=first.failure or section.failure)
            joined[section.name] = section
    return list(joined.values())


def residual_correlations(mixed: Regression, posterior: Posterior) -> list[ReportSection]:
    if mixed.correlation is None:
        return []
    reported = mixed.correlation.reported(posterior.theta[:, mixed.correlation_span])
    return [mixed.correlation.report_section(reported)]


def variance_shares(mixed: Regression, posterior: Posterior) -> list[ReportSection]:
    """On the predictor's scale. A part with slopes counts by its mean variance over the rows."""
    design, likelihood, thetas = mixed.design, mixed.likelihood, posterior.some(_SHARE_DRAWS)
    if not mixed.factors:
        return []
    variances = {name: np.zeros(len(thetas)) for name in mixed.factors}
    for term, part in zip(mixed.terms, design.parts, strict=True):
        if not term.population_level:
            factors = term.written_factors(thetas)
            moments = part.random.T @ part.random / len(part.random)
            variances[term.name] += (moments @ factors * factors).sum(axis=(1, 2))
    typical = design.offset.mean() + thetas[:, : mixed.coefficient_count] @ design.fixed.mean(axis=0)
    if likelihood.family.link == "log":  # The log of the mean over groups.
        typical = typical + sum(variances.values()) / 2
    rows = likelihood.take(np.arange(0, len(likelihood), 1 + len(likelihood) // _SHARE_DRAWS))
    if design.se is not None:
        rows = with_one_se(rows, typical_se(design.se))
    noise = [_noise_variance(mixed, rows, eta, theta) for eta, theta in zip(typical, thetas, strict=True)]
    if np.isnan(noise).any():
        return []
    draws = np.column_stack([*variances.values(), noise]).clip(max=1e300)
    shares = describe_95(draws / draws.sum(axis=1, keepdims=True))
    table = pd.DataFrame({"level": [*variances, "residual"], **shares, "variance": np.median(draws, axis=0)})
    caption = (
        "Each level's share of what the fixed terms leave unexplained, and its median variance on the scale of the "
        "predictor. A factor's share is its intraclass correlation."
    )
    if design.se is not None:
        caption += " The residual includes the sampling variance of a typical study."
    if likelihood.models_zeros:
        caption += " The model of the zeros is left out."
    return [ReportSection("variance_shares", "Share of variance at each level", caption, table, "table")]


def _noise_variance(mixed: Regression, rows: Likelihood, eta: float, theta: Floats) -> float:
    variance = np.mean(rows.family.noise_variance(eta, rows.split(theta[mixed.auxiliary])[0]))
    known = 0.0 if rows.response.se is None else np.mean(rows.response.se**2)
    return float(known + (variance - known) * mixed.variance_inflation(theta))


def group_effects(mixed: Regression, posterior: Posterior) -> list[ReportSection]:
    terms = [term for term in mixed.terms if not term.population_level]
    if not terms or not len(posterior.latents):
        return []
    labels, places = [], []
    for term in terms:
        levels = {label: index for index, label in enumerate(term.levels)}
        declared = [label for label in mixed.design.shown_groups.get(term.name, ()) if label in levels]
        shown = list(dict.fromkeys([*declared, *term.shown_levels]))
        for index, effect in enumerate(term.effects):
            labels += [(term.name, effect, label) for label in shown]
            places += [term.first_latent + index * term.level_count + levels[label] for label in shown]
    latents = posterior.latents[:, places]
    factors, effects, groups = zip(*labels, strict=True)
    table = pd.DataFrame({"group": groups, "effect": effects, **describe(latents), "factor": factors, **tails(latents)})
    title = f"Effects of {', '.join(dict.fromkeys(factors))}"
    caption = f"Each group's departure from the coefficients: median and 95% interval of {len(latents):,} draws."
    return [ReportSection("effects", title, caption, table, "forest", "group", "effect", ("factor", "effect"))]
