"""The verdict of a predictive check."""

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats

_FAR_ALONE = 4.0
"""The sds at which one of dozens of bins fails a predictive check on its own."""
_FAR_TOGETHER = 2.5
"""Likewise when the data as a whole are further out than every simulated set."""


def predictive_failure(table: pd.DataFrame, draws: Floats, step: Floats) -> str | None:
    """How the `observed` values stand out from the simulated `draws` that the table describes, if they do.

    `step` is the change that one observation makes, which counts as the least sd.
    """
    observed, sd, low, median, high = table[["observed", "sd", "q2.5", "q50", "q97.5"]].to_numpy().T
    gaps = np.vstack([observed, draws]) - median
    reach = np.where(gaps > 0, high - median, median - low)  # A skewed statistic reaches further on one side.
    scores = np.abs(gaps) / np.maximum(reach / 2, np.maximum(sd, step))
    # With a cap, no single long-tailed statistic decides which set is worst.
    is_worst_of_all = (scores.clip(max=_FAR_TOGETHER) ** 2).sum(axis=1).argmax() == 0
    if not scores[0].max() > (_FAR_TOGETHER if is_worst_of_all else _FAR_ALONE):
        return None
    count, worst = int(((observed < low) | (observed > high)).sum()), int(scores[0].argmax())
    seen, *ends = (
        f"{each[worst]:,.0f}" if abs(each[worst]) >= 100 else f"{each[worst]:.3g}" for each in (observed, low, high)
    )
    return (
        f"{count} of {len(table)} observed values {'is' if count == 1 else 'are'} outside the simulated 95% intervals. "
        f"The furthest is at '{table['bin'][worst]}' in '{table['check'][worst]}': {seen}, where "
        f"{' to '.join(dict.fromkeys(ends))} is expected."
    )
