"""Normal and gamma noise, twisted, for eight particles at once.

Near its value w0 on the likeliest path, the log of a noise's density times the twisting function is

    constant + pull (w - w0) - (1 / variance + curvature) (w - w0)^2 / 2,

where the pull falls linearly with the particle's distance from the path. Each draw follows that, and returns the log of
its true density over the one that it was drawn from. With no pull and no curvature it is a draw from the model.

A normal is drawn from the normal of that shape, which is exact in a linear Gaussian model. Its far tails are stretched
until they are heavier than the model's, a defence that keeps the weights bounded where the twist is too sharp.

A gamma of shape k and mean 1 may be very skewed, so its factor g^(k - 1) is kept. It solves b g + c g^2 / 2 = x for a
standard gamma x, which gives it the tail exp(-b g - c g^2 / 2). Curvature beyond what that can hold raises x's shape.
"""

from bpm_cli.compiled import lanes
from bpm_cli.compiled.jit import bare_inline
from bpm_cli.compiled.lanes import Lanes, any_lane, where
from bpm_cli.expressions.program import lgamma

_STRETCHED_FROM = 2.5
"""In sds. With this and the next, the stretch adds a variance near 0.0003 to the weight of a draw that was exact."""
_STRETCH = 0.25
"""The coefficient of the squared excess, for a twist that is infinitely sharp."""
_LARGEST_PULL = 1e3
"""In the model's own sds. A larger shift comes from a path that has gone astray, and is dropped."""
_EDGE = 1e-13
"""A uniform is kept this far from 0 and 1, where the quantiles lose their digits."""
_LEAST_SHAPE = 1e-8
"""A gamma of this shape is 0 in all but one draw in 100,000."""
_MOST_SHAPE = 1e9
"""Its variance is then negligible, and its log density still has five decimals."""
_LARGEST_RISE = 20.0
"""A gamma's twisted mean is at most this many times the path's value, or 1."""
_CURVED_SHARE = 0.8
"""The most of x's mean that c g^2 / 2 may make up, so that b is positive."""
_SKEWED_CURVATURE = 2.0
"""Up to this relative curvature the shape is left alone, since raising a small one starves the draws near 0."""
_EXPANDED_FROM = 60.0
"""From this shape, the expansion of the quantile is good to 1e-6 sds or so."""
_SETTLED = 1e-3
"""Halley's method cubes its error, so a step this small is the last."""
_MOST_ROUNDS = 60
"""Of that method. The usual number is 2."""


@bare_inline
def normal_mean(path: float, pull: Lanes, curvature: Lanes) -> Lanes:
    mean = path + pull / (1.0 + curvature)
    return where(lanes.absolute(mean) < _LARGEST_PULL, mean, 0.0)


@bare_inline
def twisted_normal(path: float, pull: Lanes, curvature: Lanes, uniform: Lanes) -> tuple[Lanes, Lanes]:
    sd = 1.0 / lanes.sqrt(1.0 + curvature)
    score = lanes.normal_quantile(_inside(uniform))
    excess = lanes.absolute(score) - _STRETCHED_FROM
    excess = where(excess > 0.0, excess, 0.0)
    stretch = _STRETCH * (1.0 - sd) * excess
    value = normal_mean(path, pull, curvature) + sd * (score + where(score < 0.0, -1.0, 1.0) * stretch * excess)
    return value, 0.5 * (score * score - value * value) + lanes.log_of_normal(sd * (1.0 + 2.0 * stretch))


@bare_inline
def usable_shape(shape: Lanes) -> Lanes:
    return where(shape > _MOST_SHAPE, _MOST_SHAPE, where(shape > _LEAST_SHAPE, shape, _LEAST_SHAPE))


@bare_inline
def gamma_mean(shape: Lanes, path: float, pull: Lanes, curvature: float, spread: Lanes) -> Lanes:
    """The m at which k / m = k / path - pull + curvature (m spread - path), where `spread` is E g^2 / m^2."""
    linear = shape / path - pull - curvature * path
    mean = 2.0 * shape / (linear + lanes.sqrt(linear * linear + 4.0 * curvature * spread * shape))
    most = _LARGEST_RISE * max(path, 1.0)
    return where(mean > most, most, where(mean > 1e-12, mean, 1.0))


@bare_inline
def twisted_gamma(shape: Lanes, path: float, pull: Lanes, curvature: float, uniform: Lanes) -> tuple[Lanes, Lanes]:
    spread = 1.0 + 1.0 / (shape + curvature * path * path)
    mean = gamma_mean(shape, path, pull, curvature, spread)
    relative = curvature * mean * mean
    added = relative - where(shape > _SKEWED_CURVATURE, shape, _SKEWED_CURVATURE)
    added = where(added > 0.0, where(added < _MOST_SHAPE, added, _MOST_SHAPE), 0.0)
    raised = shape + added
    curved = 0.5 * (relative - added) * spread
    curved = where(curved < _CURVED_SHARE * raised, curved, _CURVED_SHARE * raised)
    linear = (raised - curved) / mean
    square = 2.0 * curved / (mean * mean * spread)

    normaliser = lgamma(raised)
    log_standard = log_gamma_quantile(raised, normaliser, uniform)
    standard = lanes.exp(log_standard)
    root = lanes.sqrt(linear * linear + 2.0 * square * standard)
    ratio = 2.0 / (linear + root)
    value = ratio * standard
    weight = shape * lanes.log(shape * ratio) - lanes.log(ratio * root) + (standard - shape * value)
    if any_lane(added > 0.0):
        weight += normaliser - lgamma(shape) - added * log_standard
    return value, weight


@bare_inline
def _inside(uniform: Lanes) -> Lanes:
    return where(uniform > _EDGE, where(uniform < 1.0 - _EDGE, uniform, 1.0 - _EDGE), _EDGE)


@bare_inline
def log_gamma_quantile(shape: Lanes, normaliser: Lanes, uniform: Lanes) -> Lanes:
    """The log of the quantile of a standard gamma, given the log gamma function of its shape.

    Halley's method solves log P(shape, x) = log uniform in log x, where the left side is concave.
    """
    uniform = _inside(uniform)
    target = lanes.log_of_normal(uniform)
    expansion = lanes.log(_expanded_quantile(shape, lanes.normal_quantile(uniform)))
    is_solved = shape < _EXPANDED_FROM
    if not any_lane(is_solved):
        return expansion
    lowest = (target + normaliser + lanes.log_of_normal(shape)) / shape
    # A small shape's upper tail is near exp(-x) x^(shape - 1) / Gamma(shape).
    depth = 0.0 - lanes.log_of_normal(1.0 - uniform) - normaliser
    upper = lanes.log(depth - (1.0 - shape) * lanes.log(1.0 + depth))
    guess = where(shape < 0.5, where(depth > 0.0, upper, lowest), expansion)
    found = where(is_solved, where(guess > lowest, guess, lowest), 0.0)
    for _ in range(_MOST_ROUNDS):
        x = lanes.exp(found)
        series = _lower_series(shape, x)
        excess = shape * found - x - normaliser + lanes.log_of_normal(series) - target
        newton = excess * series
        damping = 1.0 - 0.5 * newton * (shape - x - 1.0 / series)
        step = where(is_solved, newton / where(damping > 0.5, damping, 0.5), 0.0)
        found -= where(step > 1.0, 1.0, where(step < -1.0, -1.0, step))
        if not any_lane((lanes.absolute(step) * (1.0 + x) > _SETTLED) & (lanes.absolute(excess) > _EDGE)):
            break
    return where(is_solved, found, expansion)


@bare_inline
def _lower_series(shape: Lanes, x: Lanes) -> Lanes:
    """The sum over n of x^n / (shape (shape + 1) ... (shape + n)), which is P(shape, x) over its slope in log x."""
    term = 1.0 / shape
    total, divisor = term, shape
    while any_lane(term > 1e-16 * total):
        first, second, third, fourth = divisor + 1.0, divisor + 2.0, divisor + 3.0, divisor + 4.0
        shared = term * x / (first * second * third * fourth)
        total += shared * (second * third * fourth + x * (third * fourth + x * (fourth + x)))
        term, divisor = shared * x * x * x, fourth
    return total


@bare_inline
def _expanded_quantile(shape: Lanes, z: Lanes) -> Lanes:
    """Goldstein's (1973) refinement of the Wilson-Hilferty cube root."""
    inverse, square = 0.5 / shape, z * z
    even = lanes.polynomial(square, (8.0, 720.0, 3216.0, 2904.0)) * (inverse / 229635)
    even = (even + lanes.polynomial(square, (4.0, 16.0, -28.0)) * (1 / 1215)) * inverse - 2 / 9
    odd = lanes.polynomial(square, (301.0, -1519.0, -32769.0, -79349.0)) * (inverse / 7873200)
    odd = (odd - lanes.polynomial(square, (3.0, 40.0, 45.0)) * (1 / 5832)) * inverse + (3.0 - square) * (1 / 162)
    root = 1.0 + even * inverse + lanes.sqrt(2.0 * inverse) * z * (1 / 3 + odd * inverse)
    return shape * root * root * root
