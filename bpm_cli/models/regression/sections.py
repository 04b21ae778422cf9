"""What any mixed model adds to the results, whatever its family and however many parts it has."""

import numpy as np
import pandas as pd

from bpm_cli.formulas.design import Design
from bpm_cli.models.regression.checks import fit_checks
from bpm_cli.models.regression.covariate_effects import covariate_effects
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.sections import ReportSection, describe, describe_95, tails

_SHARE_DRAWS = 1000


def mixed_sections(mixed: Mixed, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
    with np.errstate(all="ignore"):  # Chains that have gone astray must still get their page.
        return [
            *ratios(mixed, posterior),
            *variance_shares(mixed, posterior),
            *covariate_effects(mixed, posterior),
            *group_effects(mixed.design, posterior),
            *fit_checks(mixed, posterior, generator),
        ]


def ratios(mixed: Mixed, posterior: Posterior) -> list[ReportSection]:
    """The exponential of each coefficient that is the log of a ratio."""
    design = mixed.design
    kinds: dict[str, str] = {}
    if kind := mixed.likelihood.family.ratio:
        kinds |= {name: kind for name in design.fixed_names if name != "Intercept"}
    if design.zi is not None:
        kinds |= {f"zi_{name}": "odds of a zero" for name in design.zi.names if name != "Intercept"}
    if not kinds:
        return []
    draws = posterior.theta.take([mixed.space.names.index(name) for name in kinds], axis=1)
    quantiles = {name: np.exp(values) for name, values in describe_95(draws).items() if name != "mean"}
    table = pd.DataFrame({"parameter": list(kinds), "ratio_of": list(kinds.values()), **quantiles})
    caption = "The exponential of each coefficient: the factor for one more unit of its term, with the others fixed"
    caption += " and within a group." if design.parts else "."
    caption += " The odds are those of a higher level." * (mixed.threshold_count > 0)
    return [ReportSection("ratios", f"{(kind or 'odds').capitalize()} ratios", caption, table, "table")]


def variance_shares(mixed: Mixed, posterior: Posterior) -> list[ReportSection]:
    """On the predictor's scale. A part with slopes counts by its mean variance over the rows."""
    design, likelihood, thetas = mixed.design, mixed.likelihood, posterior.some(_SHARE_DRAWS)
    if not design.parts:
        return []
    variances = dict.fromkeys((part.group_name for part in design.parts), np.zeros(len(thetas)))
    for part, factors in zip(design.parts, zip(*map(mixed.written_factors, thetas), strict=True), strict=True):
        moments = part.random.T @ part.random / len(part.random)
        variances[part.group_name] = variances[part.group_name] + (moments @ factors * factors).sum(axis=(1, 2))
    typical = design.offset.mean() + thetas[:, : mixed.coefficient_count] @ design.fixed.mean(axis=0)
    if likelihood.family.link == "log":  # The log of the mean over groups.
        typical = typical + sum(variances.values()) / 2
    rows = likelihood.take(np.arange(0, len(likelihood), 1 + len(likelihood) // _SHARE_DRAWS))
    noise = [
        np.mean(likelihood.family.noise_variance(eta, rows.split(auxiliary)[0]))
        for eta, auxiliary in zip(typical, thetas[:, mixed.auxiliary], strict=True)
    ]
    if np.isnan(noise).any():
        return []
    draws = np.column_stack([*variances.values(), noise]).clip(max=1e300)
    shares = describe_95(draws / draws.sum(axis=1, keepdims=True))
    table = pd.DataFrame({"level": [*variances, "residual"], **shares, "variance": np.median(draws, axis=0)})
    caption = (
        "Each level's share of what the fixed terms leave unexplained, and its median variance on the scale of the "
        "predictor. A factor's share is its intraclass correlation."
    )
    caption += " The model of the zeros is left out." * likelihood.models_zeros
    return [ReportSection("variance_shares", "Share of variance at each level", caption, table, "table")]


def group_effects(design: Design, posterior: Posterior) -> list[ReportSection]:
    if not design.parts or not len(latents := posterior.latents):
        return []
    labels = [
        (part.group_name, name, label)
        for part in design.parts
        for name in part.random_names
        for label in part.group_labels
    ]
    factors, effects, groups = zip(*labels, strict=True)
    table = pd.DataFrame({"group": groups, "effect": effects, **describe(latents), "factor": factors, **tails(latents)})
    title = f"Effects of {', '.join(dict.fromkeys(factors))}"
    caption = f"Each group's departure from the coefficients: median and 95% interval of {len(latents):,} draws."
    return [ReportSection("effects", title, caption, table, "forest", "group", "effect", ("factor", "effect"))]
