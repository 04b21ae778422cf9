"""A case's replications reduced to a row for each method, and the verdict on a table of such rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.balance import balance
from calibration.broken import BROKEN
from calibration.case import Case
from calibration.ranks import LEVEL, uniformity
from calibration.replication import Replication


def summarise(case: Case, replications: Sequence[Replication]) -> pd.DataFrame:
    rows, quantities = [], replications[0].quantities
    for method in case.methods:
        fits = [replication.fits[method.label] for replication in replications]
        p_values = uniformity(np.array([fit.ranks for fit in fits]))
        rows.append(
            {
                "case": case.name,
                "method": method.label,
                "N": method.N,
                "G": method.G if method.sampler == "bpm" else 1,
                "replications": len(fits),
                "redraws": sum(replication.redraws for replication in replications),
                "noise": np.median([fit.noise for fit in fits]),
                "negative_signs": np.mean([fit.negative_signs for fit in fits]),
                "median_ess": np.median([fit.ess for fit in fits]),
                "low_ess": np.quantile([fit.ess for fit in fits], 0.05),
                "tests": len(quantities) + 1,
                "rank_p": p_values.min(),
                "rank_p_for": quantities[int(p_values.argmin())],
                "balance_p": balance(np.array([fit.net_rises for fit in fits], float)),
                "cpu_seconds": sum(replication.cpu_seconds for replication in replications) / len(case.methods),
            }
        )
    return pd.DataFrame(rows)


def threshold(outcomes: pd.DataFrame) -> float:
    """Bonferroni's, which holds although the methods of a case share their data sets."""
    return LEVEL / outcomes["tests"][~is_broken(outcomes)].sum()


def is_broken(outcomes: pd.DataFrame) -> pd.Series:
    return outcomes["method"].isin(BROKEN)


def is_rejected(outcomes: pd.DataFrame) -> pd.Series:
    """A right sampler must pass every test, and a broken one must fail at least one."""
    return ~(outcomes[["rank_p", "balance_p"]] >= threshold(outcomes)).all(axis=1)
