"""A case's replications reduced to p-values, and the verdict on a set of cases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.broken import BROKEN
from calibration.ranks import LEVEL, uniformity
from calibration.replication import Replication


@dataclass(frozen=True)
class Outcome:
    """Of one method in one case."""

    case: str
    method: str
    replications: int
    redraws: int
    noise: float
    negative_signs: float
    median_ess: float
    low_ess: float
    """The fifth percentile over the replications."""
    p_values: dict[str, float]

    @property
    def least_p(self) -> float:
        return min(self.p_values.values())

    def as_expected(self, threshold: float) -> bool:
        """A right sampler must pass every test, and a broken one must fail at least one."""
        return self.least_p < threshold if self.method in BROKEN else self.least_p >= threshold


def summarise(case: str, replications: Sequence[Replication]) -> list[Outcome]:
    outcomes = []
    for method in replications[0].fits:
        fits = [replication.fits[method] for replication in replications]
        p_values = uniformity(np.array([fit.ranks for fit in fits]))
        median_ess, low_ess = np.quantile([fit.ess for fit in fits], [0.5, 0.05]).tolist()
        outcomes.append(
            Outcome(
                case=case,
                method=method,
                replications=len(fits),
                redraws=sum(replication.redraws for replication in replications),
                noise=float(np.median([fit.noise for fit in fits])),
                negative_signs=float(np.mean([fit.negative_signs for fit in fits])),
                median_ess=median_ess,
                low_ess=low_ess,
                p_values=dict(zip(replications[0].quantities, p_values.tolist(), strict=True)),
            )
        )
    return outcomes


def count_tests(outcomes: Sequence[Outcome]) -> int:
    return sum(len(outcome.p_values) for outcome in outcomes if outcome.method not in BROKEN)


def corrected_threshold(outcomes: Sequence[Outcome]) -> float:
    """Bonferroni's, which holds although the methods of a case share their data sets."""
    return LEVEL / count_tests(outcomes)
