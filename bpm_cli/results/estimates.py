"""Draws of any quantities to the columns that report them, and means to their contrasts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.frames import cell_text
from bpm_cli.posterior.grids import MOST_MEANS
from bpm_cli.posterior.prediction import decided_by_few
from bpm_cli.results.summary import summarise_draws
from bpm_cli.sections import quantiles

COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5"]


@np.errstate(invalid="ignore", over="ignore")
def estimate_columns(draws: Floats, signs: Floats | None = None) -> pd.DataFrame:
    """A row for each column of the draws. A mean and an sd that a few draws decide are NaN.

    `signs` are those of the likelihood's estimates, if any is negative.
    """
    low, median, high = quantiles(draws, [0.025, 0.5, 0.975])
    if signs is None:
        values = [draws.mean(axis=0), draws.std(axis=0, ddof=1), low, median, high]
        table = pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))
    else:
        table = pd.DataFrame([summarise_draws(each[np.newaxis], signs[np.newaxis]) for each in draws.T])[COLUMNS]
    is_unsteady = decided_by_few(draws, median, high - low) & (high > low)
    table.loc[is_unsteady | np.isinf(table["mean"]), ["mean", "sd"]] = np.nan
    return table


def probability(holds: Flags, signs: Floats | None = None) -> Floats:
    """Along the first axis."""
    if signs is None:
        return holds.mean(axis=0)
    return np.clip(signs @ holds / signs.sum(), 0, 1) if signs.sum() > 0 else np.full(holds.shape[1:], np.nan)


@dataclass(frozen=True)
class Contrasts:
    """Each later level of one column against each earlier one, among the means that agree in all the others."""

    labels: pd.DataFrame
    later: Ints
    earlier: Ints
    """Places among the means."""
    is_ratio: bool

    @classmethod
    def of(cls, means: pd.DataFrame, column: str, is_ratio: bool) -> "Contrasts":
        others = [name for name in means if name != column]
        strata = means.groupby(others, observed=True).ngroup() if others else 0
        places = pd.DataFrame({"stratum": strata, "level": means[column].cat.codes, "place": range(len(means))})
        sizes = places["stratum"].value_counts()
        count = int((sizes * (sizes - 1) // 2).sum())
        if not count:
            raise InputError(f"--contrast {column}: no two of the means differ in {column} alone.")
        if count > MOST_MEANS:
            raise InputError(f"That would be {count:,} contrasts, and the limit is {MOST_MEANS:,}. Ask for fewer.")
        pairs = places.merge(places, on="stratum", suffixes=("_earlier", "_later"))
        pairs = pairs[pairs["level_earlier"] < pairs["level_later"]]
        pairs = pairs.sort_values(["level_earlier", "level_later", "stratum"])
        later, earlier = pairs["place_later"].to_numpy(), pairs["place_earlier"].to_numpy()
        names = [cell_text(label) for label in means[column]]
        sign = "/" if is_ratio else "-"
        written = [f"{names[one]} {sign} {names[other]}" for one, other in zip(later, earlier, strict=True)]
        labels = means[others].iloc[later].reset_index(drop=True)
        labels.insert(0, "contrast", pd.Categorical(written, list(dict.fromkeys(written))))
        return cls(labels, later, earlier, is_ratio)

    @np.errstate(all="ignore")
    def draws(self, means: Floats, some: slice = slice(None)) -> Floats:
        later, earlier = means[:, self.later[some]], means[:, self.earlier[some]]
        return later / earlier if self.is_ratio else later - earlier

    def columns(self, means: Floats, signs: Floats | None) -> pd.DataFrame:
        return pd.concat(self._pieces(means, signs), ignore_index=True)

    def _pieces(self, means: Floats, signs: Floats | None) -> Iterator[pd.DataFrame]:
        """No more at once than there are means, so that they need no more memory."""
        for start in range(0, len(self.later), means.shape[1]):
            draws = self.draws(means, slice(start, start + means.shape[1]))
            positive = probability(draws > (1 if self.is_ratio else 0), signs)
            is_defined = ~np.isnan(draws).any(axis=0)
            yield estimate_columns(draws, signs).assign(p_positive=np.where(is_defined, positive, np.nan))
