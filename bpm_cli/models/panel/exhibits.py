"""What an analyst needs after a fit: each group's effects, and a posterior predictive check."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.formulas.design import Design
from bpm_cli.models.exhibits import Exhibit, Posterior, describe
from bpm_cli.models.panel.mixed import Mixed

_BINS = 14
_MOST_REPLICATED_VALUES = 4_000_000


def effects_exhibit(design: Design, posterior: Posterior) -> Exhibit:
    labels = [
        (part.group_name, name, label)
        for part in design.parts
        for name in part.random_names
        for label in part.group_labels
    ]
    factors, effects, groups = zip(*labels, strict=True)
    table = pd.DataFrame({"group": groups, "effect": effects, **describe(posterior.latents), "factor": factors})
    title = f"Effects of {', '.join(dict.fromkeys(factors))}"
    caption = (
        f"Each group's departure from the coefficients: median and 90% interval of {len(posterior.latents):,} draws."
    )
    return Exhibit("effects", title, caption, table, "forest", "group", "effect", "effect")


def predictive_exhibit(mixed: Mixed, posterior: Posterior, generator: np.random.Generator) -> Exhibit:
    design, checks = mixed.design, _checks(mixed, posterior.theta.mean(axis=0))
    count = int(np.clip(_MOST_REPLICATED_VALUES / len(design.response), 20, 300))
    replicates: list[list[np.ndarray]] = []
    for theta in posterior.theta[np.linspace(0, len(posterior.theta) - 1, count).astype(int)]:
        eta = design.offset + design.fixed @ theta[: mixed.coefficient_count]
        for part, factor in zip(design.parts, mixed.written_factors(theta), strict=True):
            effects = generator.standard_normal((len(part.group_labels), len(factor))) @ factor.T
            eta += (part.random * effects[part.group]).sum(axis=1)
        y = mixed.likelihood.at(theta[mixed.own]).draw(eta, generator)
        replicates.append([check.statistic(y) for check in checks])
    tables = [
        pd.DataFrame(
            {"check": check.title, "bin": check.labels, "observed": check.statistic(mixed.likelihood.response.y)}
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


def _checks(mixed: Mixed, theta: Floats) -> list[_Check]:
    design, family, response = mixed.design, mixed.likelihood.family, mixed.likelihood.response
    group, trials = design.parts[0].group, response.trials * np.ones(len(response.y))
    name, whole, sizes = design.response_name, family.support.whole, np.bincount(group)

    def histogram(title: str, summary: Callable[[Floats], np.ndarray]) -> _Check:
        cuts, labels = _bins(summary(response.y), whole)
        return _Check(
            title, labels, lambda y: 1.0 * np.bincount(cuts.searchsorted(summary(y), "right"), minlength=len(labels))
        )

    kind, divisor = ("total", 1) if whole else ("mean", sizes)
    checks = [histogram(f"Groups, by their {kind} of {name}", lambda y: np.bincount(group, y) / divisor)]
    if not np.isin(response.y, (0, 1)).all():  # Any model with an intercept gets the share of ones right.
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
