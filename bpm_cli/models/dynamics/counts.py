"""The exact binomial quantile, for eight particles at once.

A count that is a rising function of one uniform changes little when theta or u does, which keeps successive
estimates correlated. A small mean is searched for upwards from zero. For a large one, the Cornish-Fisher expansion
gives a real number whose floor is the count, and only where that lies within the expansion's error of a whole number
is the distribution function summed. So the cost does not grow with the population.
"""

import math

from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline, bare_kernel
from bpm_cli.compiled.lanes import WIDTH, Lanes, any_lane, lane, where

_LARGEST_SEARCHED_MEAN = 24.0
"""Above this the expansion is quicker than the search, and good to a small fraction of a count."""
_SEARCH_END = 96
"""A mean that is searched for gives a larger count with a chance below 1e-25."""
_NEGLIGIBLE = 1e-18
"""A term that is this share of a sum does not change it."""
_WIDEST_SUM = 80.0
"""The sds that a sum may span. A mass 40 sds from the mean underflows, so no sum is cut short by this bound."""
_LEAST_UNIFORM = 1e-300
"""The expansion needs a finite normal quantile, which 0 lacks."""
_MOST_UNIFORM = 1.0 - 2.0**-53
"""The last float below 1, for the same reason."""


@bare_inline
def binomial(trials: Lanes, chance: Lanes, complement: Lanes, uniform: Lanes) -> Lanes:
    """The quantile at `uniform`. `complement` is 1 - `chance`, to full precision."""
    flipped = chance > complement
    chance, uniform = where(flipped, complement, chance), where(flipped, 1.0 - uniform, uniform)
    mean = trials * chance
    small, large = mean < _LARGEST_SEARCHED_MEAN, mean >= _LARGEST_SEARCHED_MEAN
    count = lanes.spread(0.0)
    if any_lane(small & (mean > 0.0)):
        count = _search(trials, chance, where(small, uniform, 0.0))
    if any_lane(large):
        count = where(large, _expand(trials, chance, uniform, large), count)
    return where(flipped, trials - count, count)


@bare_inline
def _search(trials: Lanes, chance: Lanes, uniform: Lanes) -> Lanes:
    odds = chance / (1.0 - chance)
    growth, mass = (trials + 1.0) * odds, lanes.exp(trials * lanes.log1p(0.0 - chance))
    count, left, reached = lanes.spread(0.0), uniform - mass, 0.0
    while any_lane(left > 0.0) and reached < _SEARCH_END:
        for _ in range(4):  # The end of the loop is hard to predict, so it is looked for seldom.
            reached += 1.0
            count += where(left > 0.0, 1.0, 0.0)
            mass *= growth * (1.0 / reached) - odds
            left -= mass
    return where(count > trials, trials, count)


@bare_inline
def _expand(trials: Lanes, chance: Lanes, uniform: Lanes, wanted: Lanes) -> Lanes:
    uniform = where(uniform > 0.0, where(uniform < 1.0, uniform, _MOST_UNIFORM), _LEAST_UNIFORM)
    mean, product, normal = trials * chance, chance * (1.0 - chance), lanes.normal_quantile(uniform)
    sd, square = lanes.sqrt(trials * product), normal * normal
    inverse = 1.0 / sd
    skew = (2.0 + 2.0 * chance + (1.0 - 2.0 * chance) * square) * (1 / 6)
    tails = normal * (14.0 * product - 2.0 - (1.0 + 2.0 * product) * square) * (1 / 72)
    real = mean + sd * normal + skew + tails * inverse
    # The next term is a quartic in the normal over the variance. This bounds it about twice over, within one sd of sds.
    error = (0.04 + square * (0.02 + 0.01 * square)) * inverse * inverse
    count = lanes.floor(real + error)
    far = (square > 0.7 * sd * sd) | (square > 36.0)
    unsure = where(wanted & (far | (count > real - error)), 1.0, 0.0)
    if any_lane(unsure > 0.0):
        for index in range(WIDTH):
            if lane(unsure, index):
                exact = _sum(lane(trials, index), lane(chance, index), lane(uniform, index), lane(count, index))
                count = lanes.with_lane(count, exact, index)
    return count


@bare_kernel
def _sum(trials: float, chance: float, uniform: float, guess: float) -> float:
    """The quantile, by summing the distribution function at a guess and stepping from there."""
    count, odds = min(max(guess, 1.0), trials - 1.0), chance / (1.0 - chance)
    mass = _mass(count, trials, chance)
    below, term, lower = mass, mass, count
    reach = _WIDEST_SUM * math.sqrt(trials * chance * (1.0 - chance))
    least, most = max(count - reach, 0.0), min(count + reach, trials)
    while lower > least and term > _NEGLIGIBLE * below:
        term *= lower / ((trials - lower + 1.0) * odds)
        below, lower = below + term, lower - 1.0
    while count > least and below - mass >= uniform:
        below -= mass
        mass *= count / ((trials - count + 1.0) * odds)
        count -= 1.0
    while count < most and below < uniform and mass > _NEGLIGIBLE * below:
        count += 1.0
        mass *= (trials - count + 1.0) * odds / count
        below += mass
    return count


@bare_inline
def _mass(count: float, trials: float, chance: float) -> float:
    """In Loader's (2000) saddle-point form, which loses no digits in a large population."""
    rest, excess = trials - count, count - trials * chance
    deviance = count * math.log1p(excess / (trials * chance)) + rest * math.log1p(-excess / (trials * (1.0 - chance)))
    errors = _stirling_error(trials) - _stirling_error(count) - _stirling_error(rest)
    return math.exp(errors - deviance) * math.sqrt(trials / (2 * math.pi * count * rest))


@bare_inline
def _stirling_error(count: float) -> float:
    if count < 40.0:
        return math.lgamma(count + 1.0) - (count + 0.5) * math.log(count) + count - 0.5 * math.log(2 * math.pi)
    square = 1.0 / (count * count)
    return (1 / 12 - square * (1 / 360 - square / 1260)) / count
