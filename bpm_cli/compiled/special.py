"""The gamma function and the normal's tails without branches, in the manner of `vector_math`."""

import math

from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.vector_math import exp, log, log1p, polynomial

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LIFT = 8.0
"""From here up, the asymptotic series below are exact to rounding. A smaller argument is first raised by so much."""
_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_DIGAMMA = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)
_TRIGAMMA = (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
# The Chebyshev interpolant of (x + 5) exp(x^2 / 2) P(Z > x) in t = (x - 5) / (x + 5), within 3e-14 for all x >= 0.
# fmt: off
_MILLS = (
    -2.561137080192566e-09, -3.227032721042633e-08, 3.0765659175813195e-08, 3.665598342195156e-07,
    -3.253568138461558e-07, -2.694535760383588e-06, 3.974052197008859e-06, 1.662974823375407e-05,
    -4.97601835149908e-05, -5.9353567155540074e-05, 0.0005448984446388749, -0.0007978752486096139,
    -0.0029933766873966763, 0.020795067691161507, -0.06911863871165559, 0.16502036610121376,
    -0.3135331566712045, 0.49530561597206346, -0.6653825028900557, 0.7691930497500528,
)
# fmt: on


@inline
def _stirling_rest(x: float) -> float:
    inverse = 1 / x
    return inverse * polynomial(inverse * inverse, _STIRLING)


@inline
def _lifted(x: float) -> tuple[float, float]:
    """An argument of at least `_LIFT`, and its gamma function over that of x."""
    pair = x * (x + 7)  # (x + k) (x + 7 - k) is this plus a constant.
    return (x + _LIFT, pair * (pair + 6) * (pair + 10) * (pair + 12)) if x < _LIFT else (x, 1.0)


@inline
def log_gamma(x: float) -> float:
    """For x >= 0."""
    large, factor = _lifted(x)
    return (large - 0.5) * log(large) - large + LOG_ROOT_TWO_PI + _stirling_rest(large) - log(factor)


@inline
def log_rising(x: float, count: float) -> float:
    """log Gamma(x + count) - log Gamma(x), whose two parts would cancel each other's digits where x is large."""
    (low, low_factor), (high, high_factor) = _lifted(x), _lifted(x + count)
    gap = count if x >= _LIFT else high - low
    value = (low - 0.5) * log1p(gap / low) + gap * (log(high) - 1) + _stirling_rest(high) - _stirling_rest(low)
    return value + log(low_factor / high_factor) if count != 0 else 0.0


@inline
def log_choose(trials: float, successes: float) -> float:
    return log_rising(trials - successes + 1, successes) - log_gamma(successes + 1) if successes != 0 else 0.0


@inline
def gamma_slopes(x: float) -> tuple[float, float]:
    """The first and second derivatives of `log_gamma`, times x and x^2, which keeps them finite near 0."""
    first, second = 1.0, 1.0
    for step in range(1, 8):
        share = x / (x + step)
        first, second = first + share, second + share * share
    large = x + _LIFT
    inverse = 1 / large
    square = inverse * inverse
    digamma = log(large) - 0.5 * inverse - square * polynomial(square, _DIGAMMA)
    trigamma = inverse + square * (0.5 + inverse * polynomial(square, _TRIGAMMA))
    return x * digamma - first, x * (x * trigamma) + second


@inline
def rising_slopes(x: float, count: float) -> tuple[float, float]:
    """Likewise those of `log_rising`."""
    (low, low_second), (high, high_second), share = gamma_slopes(x), gamma_slopes(x + count), x / (x + count)
    return (share * high - low, share * share * high_second - low_second) if count != 0 else (0.0, 0.0)


@inline
def _scaled_tail(x: float) -> float:
    """exp(x^2 / 2) P(Z > x), for x >= 0."""
    inverse = 1 / (x + 5)
    return polynomial(1 - 10 * inverse, _MILLS) * inverse


@inline
def log_normal_tails(x: float) -> tuple[float, float]:
    """log P(Z <= x) and log P(Z > x)."""
    scaled = _scaled_tail(abs(x))
    far, near = log(scaled) - 0.5 * x * x, log1p(-scaled * exp(-0.5 * x * x))
    return (near, far) if x > 0 else (far, near)


@inline
def normal_hazards(x: float) -> tuple[float, float]:
    """The normal density over P(Z <= x), and over P(Z > x)."""
    scaled, height = _scaled_tail(abs(x)), exp(-0.5 * x * x)
    far, near = 1 / (math.sqrt(2 * math.pi) * scaled), height / (math.sqrt(2 * math.pi) * (1 - scaled * height))
    return (near, far) if x > 0 else (far, near)
