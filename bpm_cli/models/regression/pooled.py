"""The regression without random effects: starting values, and whether the data separate."""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.spec.coefficients import WIDTH, Centring

_STEPS = 25
_HALVINGS = 30
_SETTLED = 1e-3
"""A step that moves no row's predictor by more than this many of its units ends the fit."""
_DRIFTING = 0.1
"""With no maximum to find, Newton's steps stay near one unit. A fit that has one is far below this by then."""


@dataclass(frozen=True, eq=False)
class Pooled:
    coefficients: Floats
    covariance: Floats
    """Both of the centred columns' coefficients."""
    residual_sd: float
    """On the scale of the predictor."""
    separating: list[int]
    """The columns, as written, along which the likelihood rises without end."""


def fit_pooled(likelihood: Likelihood, fixed: Floats, offset: Floats, centring: Centring) -> Pooled:
    """The auxiliary parameters stay at their starting values."""
    unit, scales = likelihood.unit, np.abs(centring.sizes)
    columns, rough = centring.apply(fixed) / scales, likelihood.rough_predictor() - offset
    gram = columns.T @ columns
    if likelihood.family.link == "identity":
        inverse = np.linalg.inv(_definite(gram))
        values = inverse @ (columns.T @ rough)
        spread = max(float(np.std(rough - columns @ values)), 1e-3 * unit, 1e-100)
        return Pooled(values / scales, spread**2 * inverse / np.outer(scales, scales), spread, [])
    conditional = likelihood.at(np.array([each.start or 0.0 for each in likelihood.parameters]))
    level = np.linalg.solve(_definite(gram), columns.sum(axis=0) * likelihood.level)
    # A ridge as wide as the default priors keeps this fit finite whatever the data.
    values, information, _ = _climb(conditional, columns, offset, level, (2 * WIDTH * unit) ** -2)
    drift, separating = _climb(conditional, columns, offset, values, 0.0)[2], []
    if likelihood.family.concave and np.abs(columns @ drift).max(initial=0) > _DRIFTING * unit:
        reach = np.abs(centring.basis @ (drift / scales)) * fixed.std(axis=0)
        separating = np.flatnonzero(reach > 0.05 * reach.max()).tolist()
    return Pooled(values / scales, np.linalg.inv(information) / np.outer(scales, scales), unit, separating)


def _definite(matrix: Floats) -> Floats:
    return matrix + (1e-15 * np.trace(matrix) + 1e-300) * np.eye(len(matrix))


@np.errstate(all="ignore")
def _climb(
    conditional: ConditionalLikelihood, columns: Floats, offset: Floats, start: Floats, ridge: float
) -> tuple[Floats, Floats, Floats]:
    """Newton's method, with a ridge about the start: the coefficients, their information, and the last full step."""
    values, terms = start, conditional.expansion(offset + columns @ start)
    height = terms[0].sum()
    for _ in range(_STEPS):
        curvatures = np.nan_to_num(np.abs(terms[2]))
        information = _definite((columns.T * curvatures) @ columns + ridge * np.eye(len(start)))
        step = np.linalg.solve(information, columns.T @ np.nan_to_num(terms[1]) - ridge * (values - start))
        if not np.abs(columns @ step).max(initial=0) > _SETTLED * conditional.likelihood.unit:
            break
        for halving in range(_HALVINGS):
            tried = values + step / 2**halving
            terms = conditional.expansion(offset + columns @ tried)
            if (reached := terms[0].sum() - ridge / 2 * ((tried - start) ** 2).sum()) >= height - 1e-9 * abs(height):
                values, height = tried, reached
                break
        else:
            return values, information, np.zeros(len(start))
    return values, information, step
