"""What an analyst needs after a fit: each group's effects, and a posterior predictive check."""

from itertools import pairwise

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.models.exhibits import Exhibit, Posterior, describe
from bpm_cli.models.panel.families import Family, draw_response
from bpm_cli.tables.design import Design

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
    caption = f"Medians and 90% intervals of each group's departure from the coefficients, from {len(posterior.latents):,} draws."
    return Exhibit(
        "effects", f"Effects of {design.group_name}", caption, table, "forest", "group", "effect", "effect"
    )


def predictive_exhibit(
    family: Family, design: Design, trials: Floats, posterior: Posterior, generator: np.random.Generator
) -> Exhibit:
    y, count = design.response, int(np.clip(_MOST_REPLICATED_VALUES / len(design.response), 20, 300))
    cuts, labels = _bins(y, whole=family != "gaussian")

    def tally(values: Floats) -> Floats:
        return np.bincount(np.searchsorted(cuts, values, side="right"), minlength=len(labels)).astype(float)

    replicates = []
    for index in np.unique(np.linspace(0, len(posterior.latents) - 1, count).astype(int)):
        theta, effects = (
            posterior.latent_theta[index],
            posterior.latents[index].reshape(design.random.shape[1], -1),
        )
        eta = design.offset + design.fixed @ theta[: design.fixed.shape[1]]
        eta += (design.random * effects.T[design.group]).sum(axis=1)
        replicates.append(tally(draw_response(family, eta, trials, theta[-1], generator)))
    table = pd.DataFrame({"response": labels, "observed": tally(y), **describe(np.array(replicates))})
    caption = (
        f"How many rows have each value of {design.response_name}, in the data and in {len(replicates)} data sets "
        "simulated from the fit, with the same groups. Points far outside their bars suggest another family."
    )
    return Exhibit(
        "predictive_check", "Posterior predictive check", caption, table, "intervals", "response", "rows"
    )


def _bins(y: Floats, whole: bool) -> tuple[Floats, list[str]]:
    """The lower edge of each bin but the first, and every bin's label."""
    if not whole:
        cuts = np.unique(np.linspace(*np.quantile(y, [0.005, 0.995]), _BINS - 1))
        digits = (
            3 + int(np.log10(max(np.abs(cuts).max() / max(np.ptp(cuts), 1e-300), 1))) if len(cuts) > 1 else 6
        )
        texts = [f"{cut:.{digits}g}" for cut in cuts]
        return cuts, [f"below {texts[0]}", *(f"{a} to {b}" for a, b in pairwise(texts)), f"{texts[-1]} up"]
    cuts = np.unique(np.geomspace(max(y.min(), 1), max(np.quantile(y, 0.998), 1), _BINS).round())
    spans = [f"{a:.0f}" if b == a + 1 else f"{a:.0f} to {b - 1:.0f}" for a, b in pairwise([0, *cuts])]
    return cuts, [*spans, "1" if y.max() == 1 else f"{cuts[-1]:.0f} up"]
