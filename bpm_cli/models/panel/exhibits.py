"""What an analyst needs after a fit: each group's effects, and a posterior predictive check."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.formulas.design import Design
from bpm_cli.models.exhibits import Exhibit, Posterior, describe
from bpm_cli.models.panel.covariance import effect_factor
from bpm_cli.models.panel.families import Family, draw_response

_BINS = 14
_MOST_REPLICATED_VALUES = 4_000_000


def effects_exhibit(design: Design, posterior: Posterior) -> Exhibit:
    table = pd.DataFrame(
        {
            "group": design.group_labels * len(design.random_names),
            "effect": np.repeat(design.random_names, len(design.group_labels)),
            **describe(posterior.latents),
        }
    )
    caption = (
        f"Each group's departure from the coefficients: median and 90% interval of {len(posterior.latents):,} draws."
    )
    return Exhibit("effects", f"Effects of {design.group_name}", caption, table, "forest", "group", "effect", "effect")


def predictive_exhibit(
    family: Family, design: Design, trials: Floats, posterior: Posterior, generator: np.random.Generator
) -> Exhibit:
    checks = _checks(family, design, trials, posterior.theta.mean(axis=0))
    count = int(np.clip(_MOST_REPLICATED_VALUES / len(design.response), 20, 300))
    replicates: list[list[np.ndarray]] = []
    for theta in posterior.theta[np.linspace(0, len(posterior.theta) - 1, count).astype(int)]:
        first_sd, size = design.fixed.shape[1], design.random.shape[1]
        effects = generator.standard_normal((len(design.group_labels), size)) @ effect_factor(theta, first_sd, size).T
        eta = design.offset + design.fixed @ theta[:first_sd] + (design.random * effects[design.group]).sum(axis=1)
        y = draw_response(family, eta, trials, theta[-1], generator)
        replicates.append([check.statistic(y) for check in checks])
    tables = [
        pd.DataFrame(
            {"check": check.title, "bin": check.labels, "observed": check.statistic(design.response)}
            | describe(np.array(values))
        )
        for check, values in zip(checks, zip(*replicates, strict=True), strict=True)
    ]
    caption = (
        f"The data beside {count} data sets simulated from the fit, with the same covariates and new effects. "
        "Points far outside their bars suggest another family, effects that are not normal, or a missing term."
    )
    table = pd.concat(tables, ignore_index=True)
    return Exhibit("predictive_check", "Posterior predictive check", caption, table, "intervals", "bin", "", "check")


@dataclass(frozen=True)
class _Check:
    title: str
    labels: list[str]
    statistic: Callable[[Floats], np.ndarray]


def _checks(family: Family, design: Design, trials: Floats, theta: Floats) -> list[_Check]:
    name, whole, sizes = design.response_name, family != "gaussian", np.bincount(design.group)

    def histogram(title: str, summary: Callable[[Floats], np.ndarray]) -> _Check:
        cuts, labels = _bins(summary(design.response), whole)
        return _Check(
            title, labels, lambda y: 1.0 * np.bincount(cuts.searchsorted(summary(y), "right"), minlength=len(labels))
        )

    kind, divisor = ("total", 1) if whole else ("mean", sizes)
    checks = [histogram(f"Groups, by their {kind} of {name}", lambda y: np.bincount(design.group, y) / divisor)]
    if family != "bernoulli":  # Any model with an intercept gets the share of ones right.
        checks.insert(0, histogram(f"Rows, by their value of {name}", lambda y: y))
    predicted = design.offset + design.fixed @ theta[: design.fixed.shape[1]]
    tenths = np.quantile(predicted, np.arange(1, 10) / 10).searchsorted(predicted)
    levels, level = np.unique(tenths, return_inverse=True)
    if len(levels) > 2:
        exposure = np.maximum(np.bincount(level, trials), 1)
        title = f"Mean of {name}, by tenth of the fixed terms' prediction"
        checks.append(_Check(title, [str(tenth + 1) for tenth in levels], lambda y: np.bincount(level, y) / exposure))
    return checks


def _bins(y: Floats, whole: bool) -> tuple[Floats, list[str]]:
    """The lower edge of each bin but the first, and every bin's label."""
    if not whole:
        low, high = np.quantile(y, [0.005, 0.995])
        cuts = np.unique(np.linspace(low, high, _BINS - 1))
        digits = 3 + int(np.log10(max(np.abs(cuts).max() / max(np.ptp(cuts), 1e-300), 1))) if len(cuts) > 1 else 6
        texts = [f"{cut:.{digits}g}" for cut in cuts]
        return cuts, [f"below {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"{texts[-1]} up"]
    cuts = np.unique(np.geomspace(max(y.min(), 1), max(np.quantile(y, 0.998), 1), _BINS).round())
    spans = [f"{a:.0f}" if b == a + 1 else f"{a:.0f} to {b - 1:.0f}" for a, b in pairwise([0, *cuts])]
    return cuts, [*spans, "1" if y.max() == 1 else f"{cuts[-1]:.0f} up"]
