"""The defensive mixture that every integrator has, and the one diagnostic that says whether it is needed.

A density q that is fitted to a unit's posterior can miss part of it: the wedge that a panel of all zeros cuts from a
wide prior, a second peak, or a plateau. The weights w = L p / q there are rare and huge, and a chain that seldom meets
one reports too short a tail. So points are drawn from the prior p as well (Hesterberg, 1995). Each place gives a
*share* s of its integrand to the prior's points, and the rest to the fitted ones (Veach and Guibas, 1995):

    integral of L p = E_q[(1 - s) w] + E_p[s L],      s = max(1 - c w0 / w, 0) p / (p + q).

Here w0 is the weight at the centre of q, and c a constant. The second factor of s alone would be the usual weights of a
mixture, which add noise to every unit. The first confines them to where w is heavy, so a unit that q suits keeps the
very estimate that it had. No weight is above c w0 + max(L).

Any s between 0 and 1 that does not depend on the unit's own numbers keeps the sum unbiased. So an integrator may
compute s from a simpler stand-in for its q.

The diagnostic is the posterior mean of s, a unit's *missed mass*. Where the units together miss next to nothing, the
prior's points are not drawn, and there is nothing to pay.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_column_means
from bpm_cli.compiled.jit import kernel
from bpm_cli.compiled.vector_math import exp, log
from bpm_cli.randomness.seeds import generator_for

_LOG_HEAVY = math.log(4.0)
"""The log of c. A chain meets lighter weights often enough, and leaves them soon enough."""
_NEGLIGIBLE = 0.1
"""The missed mass of all units together, which is about what the log likelihood loses. At a probe, far out in the
posterior's tail, an error of this size moves no quantile."""
_REACH = 5.0
"""The posterior of a log sd reaches about this, over the root of the number of levels, above its centre."""
_MOST_WIDENING = 5.0
"""With few levels it is the prior that ends that tail."""
_SPREAD = 0.7
"""The diagnostic's numbers have an sd of 1 plus this over the root of their dimension, so that they reach the tails."""
_PROBED_NUMBERS = 30_000
"""The normals of all units together, which take some milliseconds."""
_LEAST_SAMPLES = 4
"""Of one unit. Many units need few each, since their errors average out."""
_MOST_SAMPLES = 64
"""With a few dozen units, so many find a total of `_NEGLIGIBLE`."""


class Points(NamedTuple):
    """Draws of every unit, in arrays shaped (points, units).

    The fitted density's points come first, and then the prior's. The rest are at the centre of q, and give w0.
    """

    log_weights: Floats
    """Of L p over the density that drew the point. Each unit's may be off by one constant."""
    log_corrections: Floats
    """What turns each of those into the log of w."""
    log_odds: Floats
    """Of q / p."""
    fitted_count: int
    prior_count: int


@kernel
def mix(points: Points) -> None:
    """Change the fitted and the prior's log weights in place, so that their mean is the estimate. w0's become zero."""
    log_weights, log_corrections, log_odds, fitted_count, prior_count = points
    count = fitted_count + prior_count
    limits = log_column_means(log_weights[count:])
    for point in range(count):
        is_fitted = point < fitted_count
        scale = count / (fitted_count if is_fitted else prior_count)
        weights, corrections, odds = log_weights[point], log_corrections[point], log_odds[point]
        for unit in range(len(limits)):
            room = _LOG_HEAVY + limits[unit] - weights[unit] - corrections[unit]
            light = exp(room) if room < 0 else 1.0
            # q / (p + q) at a fitted point and p / (p + q) at the prior's, since 1 - s would lose a small one.
            balance = 1 / (1 + exp(-odds[unit] if is_fitted else odds[unit]))
            part = (1 - light) * balance + (light if is_fitted else 0.0)
            value = weights[unit] + log(scale * part)
            weights[unit] = value if value == value else -np.inf  # An overflow is a weight of zero.
    for point in range(count, len(log_weights)):
        for unit in range(len(limits)):
            log_weights[point, unit] = -np.inf


def widening(level_count: int) -> float:
    """The factor that takes an sd to the upper end of its posterior, where a fitted density misses most."""
    return min(math.exp(_REACH / math.sqrt(level_count)), _MOST_WIDENING)


def widened(theta: Floats, sds: Ints, level_count: int) -> Floats:
    wide = theta.copy()
    wide[sds] *= widening(level_count)
    return wide


@np.errstate(all="ignore")
def missed_mass(draw: Callable[[Floats], Points], width: int, unit_count: int) -> float:
    """Summed over the units. `draw` makes one sample's points, at one theta, from normals shaped (width, units)."""
    count = min(max(_PROBED_NUMBERS // (width * unit_count), _LEAST_SAMPLES), _MOST_SAMPLES)
    generator = generator_for(0, "missed mass")
    spread = 1 + _SPREAD / math.sqrt(width)
    strata = generator.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T[..., np.newaxis]
    log_parts = np.empty((2, count, unit_count))
    for sample in range(count):  # A Latin hypercube for each unit.
        normals = ndtri((strata[sample] + generator.uniform(1e-9, 1 - 1e-9, (width, unit_count))) / count)
        points = draw(spread * normals)
        mix(points)
        parts = points.log_weights[: points.fitted_count], points.log_weights[points.fitted_count :]
        log_mass = (1 - spread**2) / 2 * (normals**2).sum(axis=0)
        log_parts[:, sample] = [log_column_means(part) + math.log(len(part)) + log_mass for part in parts]
    fitted, prior = map(log_column_means, log_parts)
    return float(np.nansum(1 / (1 + np.exp(fitted - prior))))


def is_needed(missed_masses: Iterable[float]) -> bool:
    """From the `missed_mass` at each probe, of which no more are measured than decide it."""
    return any(each > _NEGLIGIBLE for each in missed_masses)
