"""The likelihood of each step given the states of all the others, for leaving one step out."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import ConditionalLikelihood

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(11)
_NEWTON_STEPS = 3
"""From a posterior draw, which is already within the bulk of what is integrated."""


def integrated_densities(conditional: ConditionalLikelihood, level: Floats, states: Floats, precision: Any) -> Floats:
    """Each step's log density with its own state integrated out, for states with this sparse prior precision.

    Where a step has several copies, it is that of one of them given the others.
    """
    precisions = precision.diagonal()
    means = states - precision @ states / precisions
    densities = _log_integrals(conditional, level, states, means, precisions)
    likelihood, rows = conditional.likelihood, conditional.likelihood.response
    if not np.any(rows.weights > 1):
        return densities
    others = likelihood.with_response(replace(rows, weights=np.maximum(rows.weights - 1, 0)))
    return densities - _log_integrals(others.at(conditional.values), level, states, means, precisions)


@np.errstate(all="ignore")
def _log_integrals(
    conditional: ConditionalLikelihood, level: Floats, states: Floats, means: Floats, precisions: Floats
) -> Floats:
    """Of each step's likelihood under a normal state, by quadrature about that state's mode."""
    points = states
    for _ in range(_NEWTON_STEPS):
        _, slopes, curvatures = conditional.expansion(level + points)
        sds = (precisions + np.fmax(curvatures, 0)) ** -0.5
        points = points + sds * np.clip(sds * (slopes - precisions * (points - means)), -2, 2)
    nodes = points + sds * _NODES[:, np.newaxis]
    terms = conditional.pointwise(level + nodes) - 0.5 * precisions * (nodes - means) ** 2
    terms += (np.log(_MASSES / _MASSES.sum()) + 0.5 * _NODES**2)[:, np.newaxis]
    return logsumexp(terms, axis=0) + np.log(sds * np.sqrt(precisions))
