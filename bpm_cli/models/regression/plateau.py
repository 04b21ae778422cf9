"""Whether the posterior reaches a plateau: a mean so near zero, for some rows, that the likelihood no longer falls.

Such a plateau is as wide as the prior, so it can hold several percent of the posterior although it lies well below the
peak. Chains come to it seldom, and their outer quantiles are then less precise than their ESS says.
"""

from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import ConditionalLikelihood
from bpm_cli.formulas.design import Design

_FAR = 20.0
"""The most that any row's log mean is lowered."""
_SHALLOW = 10.0
"""A plateau may have a few hundred times the peak's volume, and then holds a percent if it lies this much lower."""
_NEAR_ZERO = 3.0
"""A response within this many residual sds of zero is fitted tolerably by a mean of zero."""


def plateaus(design: Design, log_likelihood: Callable[[Floats], float], theta: Floats) -> list[str]:
    """Each column is tried both ways: the rows at one end of its range keep their mean, and the others lose theirs."""
    fixed = design.fixed
    height = log_likelihood(theta)
    names = []
    inverse = np.linalg.pinv(fixed)
    for name, column in zip(design.fixed_names, fixed.T, strict=True):
        share = (column - column.min()) / np.ptp(column) if np.ptp(column) else np.ones(len(column))
        for fall in (share, 1 - share):
            moved = theta.copy()
            moved[: len(inverse)] -= _FAR * inverse @ fall
            if fall.any() and height - log_likelihood(moved) < _SHALLOW:
                names.append(name)
                break
    if not names:
        return []
    return [
        f"the likelihood levels off along {', '.join(names)}: a mean of zero for some rows fits "
        f"{design.response_name} nearly as well as any. The prior decides that tail, and the chains may understate "
        "it. Choose a narrower prior with care, or use the identity link."
    ]


def rows_on_plateaus(design: Design, given: ConditionalLikelihood) -> list[str]:
    """Integrated coefficients have no draws from the prior to reach a plateau by, so rows that have one count."""
    if not (count := int((given.likelihood.response.y < _NEAR_ZERO * given.auxiliary.dispersion).sum())):
        return []
    return [
        f"the likelihood levels off for {count:,} of the rows: a mean of zero fits their {design.response_name} nearly "
        "as well as any. With several factors or many coefficients, the chains may understate the tails that this "
        "gives. Use the identity link, or a family for positive responses such as Gamma."
    ]
