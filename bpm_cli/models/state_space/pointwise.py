"""The likelihood of each step given the states of all the others, for leaving one step out."""

import numpy as np
from scipy.special import logsumexp

from bpm_cli.arrays import Floats
from bpm_cli.integrate.chain.density import Chain

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(11)
_NEWTON_STEPS = 3
"""From a posterior draw, which is already within the bulk of what is integrated."""


@np.errstate(all="ignore")
def integrated_densities(chain: Chain, states: Floats) -> Floats:
    """Each step's log density, with its own state integrated out by quadrature about that state's mode."""
    level, phi, sigma, given = chain
    weights = np.r_[1, np.full(len(states) - 2, 1 + phi**2), 1]
    means, precisions = phi * (np.r_[0, states[:-1]] + np.r_[states[1:], 0]) / weights, weights / sigma**2
    points = states
    for _ in range(_NEWTON_STEPS):
        _, slopes, bends = given.expansion(level + points)
        sds = (precisions + np.fmax(bends, 0)) ** -0.5
        points = points + sds * np.clip(sds * (slopes - precisions * (points - means)), -2, 2)
    nodes = points + sds * _NODES[:, np.newaxis]
    terms = given.pointwise(level + nodes) - 0.5 * precisions * (nodes - means) ** 2
    terms += (np.log(_MASSES / _MASSES.sum()) + 0.5 * _NODES**2)[:, np.newaxis]
    return logsumexp(terms, axis=0) + np.log(sds * np.sqrt(precisions))
