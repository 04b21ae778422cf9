"""The map from the unconstrained scale to theta, with the log prior and the Jacobian, compiled."""

import math

import numpy as np
from scipy import special

from bpm_cli.arrays import Floats
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.spec.priors import Prior

# A parameter is one row: its bounds, its prior's form, three numbers of that form, its partner or -1, the parameter
# that it exceeds or -1, whether its prior is centred, its knee or two zeros, and if any prior is centred, the weights
# of that sum of parameters.
LOW, HIGH, FORM, FIRST, SECOND, THIRD, PARTNER, AFTER, CENTRED, KNEE, KNEE_RATE, WEIGHTS = range(12)
FLAT, _NORMAL, _STUDENT, _GAMMA, _INVERSE_GAMMA, _LOG_NORMAL, _BETA, _CONSTANT = range(8)
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def parameter_row(prior: Prior, low: float, high: float, partner: int) -> list[float]:
    first, second, third = (*prior.arguments, 0.0, 0.0, 0.0)[:3]
    form = {
        "normal": (_NORMAL, first, second, 0),
        "half_normal": (_NORMAL, 0, first, 0),
        "student_t": (_STUDENT, second, third, first),
        "cauchy": (_STUDENT, first, second, 1),
        "half_cauchy": (_STUDENT, 0, first, 1),
        "exponential": (_GAMMA, 1, first, 0),
        "gamma": (_GAMMA, first, second, 0),
        "log_uniform": (_GAMMA, 0, 0, 0),
        "inverse_gamma": (_INVERSE_GAMMA, first, second, 0),
        "log_normal": (_LOG_NORMAL, first, second, 0),
        "beta": (_BETA, first, second, 0),
        "lkj": (_BETA, first, first, -1),
        "uniform": (FLAT, 0, 0, 0),
        "flat": (FLAT, 0, 0, 0),
        "constant": (_CONSTANT, first, 0, 0),
    }[prior.family]
    return [low, high, *form, partner]


def log_mass(row: Floats) -> float:
    """The log of the integral of `log_prior_kernel` between a row's bounds; infinite for an improper prior."""
    bounds, (form, first, second, third) = row[[LOW, HIGH]], row[FORM:PARTNER]
    if form == _CONSTANT:
        return 0.0
    with np.errstate(divide="ignore"):
        if form == FLAT or (form == _GAMMA and first == 0):
            return float(np.log(np.diff(bounds if form == FLAT else np.log(bounds))[0]))
        if form in (_NORMAL, _LOG_NORMAL, _STUDENT):
            scores = ((np.log(bounds) if form == _LOG_NORMAL else bounds) - first) / second
            scores = -scores if scores[0] > 0 else scores  # The lower tail keeps its digits.
            if form == _STUDENT:
                whole, shares = math.log(third) / 2 + special.betaln(0.5, third / 2), special.stdtr(third, scores)
            else:
                whole, shares = _LOG_ROOT_TWO_PI, special.ndtr(scores)
            whole += math.log(second)
        elif form == _BETA:
            whole = special.betaln(first, second) + (first + second - 1) * math.log(1 - third)
            shares = special.betainc(first, second, (bounds - third) / (1 - third))
        else:
            whole = math.lgamma(first) - first * math.log(second)
            shares = special.gammainc(first, second * bounds if form == _GAMMA else second / np.abs(bounds))
        return float(whole + np.log(abs(shares[1] - shares[0])))


@kernel
def log_prior_kernel(form: float, first: float, second: float, third: float, value: float) -> float:
    """A prior's log density, up to a constant."""
    if form == _NORMAL:
        return -0.5 * ((value - first) / second) ** 2
    if form == _STUDENT:
        return -0.5 * (third + 1) * math.log1p(((value - first) / second) ** 2 / third)
    if form == _GAMMA:
        return (first - 1) * math.log(value) - second * value
    if form == _INVERSE_GAMMA:
        return -(first + 1) * math.log(value) - second / value
    if form == _LOG_NORMAL:
        return -math.log(value) - 0.5 * ((math.log(value) - first) / second) ** 2
    if form == _BETA:
        return (first - 1) * math.log(value - third) + (second - 1) * math.log1p(-value)
    return 0.0


@inline
def _prior_term(rows: Floats, index: int, theta: Floats) -> float:
    value = theta[index]
    if rows[index, CENTRED]:
        value = 0.0
        for other in range(len(theta)):
            value += rows[index, WEIGHTS + other] * theta[other]
    return log_prior_kernel(rows[index, FORM], rows[index, FIRST], rows[index, SECOND], rows[index, THIRD], value)


@kernel
def prior_terms(rows: Floats, thetas: Floats) -> Floats:
    terms = np.empty(thetas.shape)
    for draw in range(len(thetas)):
        for index in range(len(rows)):
            inside = rows[index, LOW] < thetas[draw, index] < rows[index, HIGH]
            terms[draw, index] = _prior_term(rows, index, thetas[draw]) if inside else -np.inf
    return terms


@kernel
def constrain(rows: Floats, position: Floats, theta: Floats) -> float:
    """Write theta, and return the log prior density of `position`: -inf where theta rounds onto a bound."""
    total = 0.0
    for index in range(len(position)):
        free, low, high = position[index], rows[index, LOW], rows[index, HIGH]
        if rows[index, PARTNER] >= 0:
            free -= math.log(theta[int(rows[index, PARTNER])])
        if rows[index, AFTER] >= 0:
            low = max(low, theta[int(rows[index, AFTER])])
        if rows[index, FORM] == _CONSTANT:
            value = rows[index, FIRST]
            total -= 0.5 * free * free + _LOG_ROOT_TWO_PI
        elif low == -np.inf and high == np.inf:
            value = free
        elif rows[index, AFTER] >= 0 and high == np.inf:
            # A wide gap is nearly its own position. With logs of gaps, ordered values would lie on a curved ridge.
            rounded = math.log1p(math.exp(-abs(free)))
            value = low + (max(free, 0.0) + rounded)
            total += min(free, 0.0) - rounded
        elif rows[index, KNEE]:
            rounded = math.log1p(math.exp(-abs(free)))
            angle = rows[index, KNEE_RATE] * (max(free, 0.0) + rounded)
            value = rows[index, KNEE] * math.sinh(angle)
            total += math.log(rows[index, KNEE] * rows[index, KNEE_RATE] * math.cosh(angle)) + min(free, 0.0) - rounded
        elif high == np.inf or low == -np.inf:
            value = low + math.exp(free) if high == np.inf else high - math.exp(free)
            total += free
        else:
            odds = math.exp(-abs(free))
            gap = (high - low) * odds / (1 + odds)
            value = high - gap if free > 0 else low + gap
            total += math.log((high - low) / (1 + odds) ** 2) - abs(free)
        theta[index] = value
        if not low < value < high:
            return -np.inf
    for index in range(len(position)):
        total += _prior_term(rows, index, theta)
    return total


@kernel
def take_step(rows: Floats, position: Floats, steps: Floats, step: int, moved: Floats, theta: Floats) -> float:
    for index in range(len(position)):
        moved[index] = position[index] + steps[step, index]
    return constrain(rows, moved, theta)


@kernel
def constrain_many(rows: Floats, positions: Floats) -> tuple[Floats, Floats]:
    thetas, log_priors = np.empty_like(positions), np.empty(len(positions))
    for index in range(len(positions)):
        log_priors[index] = constrain(rows, positions[index], thetas[index])
    return thetas, log_priors
