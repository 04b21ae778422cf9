"""The distributions of an observed column, written as expressions in their arguments and the observed `y`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats


@dataclass(frozen=True)
class Distribution:
    arguments: tuple[str, ...]
    valid: str
    rule: str
    """`valid` in words."""
    log_density: str
    mean: str
    variance: tuple[str, str, str]
    """As a quadratic in the mean, lowest power first. Only the twisting function reads it."""
    softened: tuple[str, ...]
    """Arguments that give `y` a density above zero, for the approximation that must not have cliffs."""
    draw: Callable[..., Floats]
    shortfall: str = "0"
    """What the approximation takes off the log density for having softened the arguments."""
    counts: bool = True
    positive: bool = False
    """Whether `y` must exceed zero."""
    as_normal: tuple[str, str, str] | None = None
    """A function of `y` that is exactly normal, its mean and its variance, if that is not `y` itself."""


def _log_rising(share: str, count: str) -> str:
    """The log of x (x + 1) ... (x + count - 1) / phi^count for x = share phi. Past a phi of 1e9 it is binomial."""
    exact = f"lgamma({share} * phi + {count}) - lgamma({share} * phi) - {count} * log(phi)"
    return f"where({count}, where(phi > 1e9 | {share} == 0, {count} * log({share}), {exact}), 0)"


def _beta_binomial(generator: np.random.Generator, n: Floats, p: Floats, phi: Floats) -> Floats:
    tiny = np.finfo(float).tiny
    share = np.where((p > 0) & (p < 1), generator.beta(p * phi + tiny, (1 - p) * phi + tiny), p)
    return generator.binomial(np.minimum(n, 1e18).astype(np.int64), share).astype(float)


def _negative_binomial(generator: np.random.Generator, mean: Floats, shape: Floats) -> Floats:
    return generator.poisson(np.minimum(generator.gamma(shape) / shape * mean, 1e18)).astype(float)


DISTRIBUTIONS = {
    "poisson": Distribution(
        arguments=("mean",),
        valid="mean >= 0",
        rule="its mean cannot be negative",
        log_density="where(y, y * log(mean), 0) - mean - lgamma(y + 1)",
        mean="mean",
        variance=("0", "1", "0"),
        softened=("max(mean, 0) + 1e-9",),
        draw=lambda generator, mean: generator.poisson(np.minimum(mean, 1e18)).astype(float),
    ),
    "negative_binomial": Distribution(
        arguments=("mean", "shape"),
        valid="mean >= 0 & shape > 0",
        rule="its mean cannot be negative, and its shape must be positive",
        # Past a shape of 1e9 the log gammas lose their difference to rounding, and the distribution is Poisson.
        log_density="where(shape > 1e9, where(y, y * log(mean), 0) - mean, lgamma(y + shape) - lgamma(shape)"
        " + shape * log(shape / (shape + mean)) + where(y, y * log(mean / (shape + mean)), 0)) - lgamma(y + 1)",
        mean="mean",
        variance=("0", "1", "1 / shape"),
        softened=("max(mean, 0) + 1e-9", "shape"),
        draw=_negative_binomial,
    ),
    "binomial": Distribution(
        arguments=("n", "p"),
        valid="n >= 0 & n == floor(n) & p >= 0 & p <= 1",
        rule="its n must be a whole number, and its p must lie from 0 to 1",
        log_density="where(n < y, log(0), lgamma(n + 1) - lgamma(n - y + 1) - lgamma(y + 1)"
        " + where(y, y * log(p), 0) + where(n - y, (n - y) * log(1 - p), 0))",
        mean="n * p",
        variance=("p^8 / 4", "1 - p", "0"),
        softened=("max(n, y)", "min(max(p, 1e-12), 1 - 0.3 / (y + 1))"),
        draw=lambda generator, n, p: generator.binomial(np.minimum(n, 1e18).astype(np.int64), p).astype(float),
        shortfall="3 * max(y - n, 0)",
    ),
    "normal": Distribution(
        arguments=("mean", "sd"),
        valid="mean == mean & sd > 0",
        rule="its sd must be positive (add a small constant to one that can reach 0)",
        log_density="-((y - mean) / sd)^2 / 2 - log(sd * sqrt(2 * pi))",
        mean="mean",
        variance=("sd^2", "0", "0"),
        softened=("mean", "sd"),
        draw=lambda generator, mean, sd: generator.normal(mean, sd),
        counts=False,
    ),
    "log_normal": Distribution(
        arguments=("mu", "sd"),
        valid="mu == mu & sd > 0",
        rule="its sd must be positive, and its mu must be a number, which the log of a negative value is not",
        log_density="-((log(y) - mu) / sd)^2 / 2 - log(sd * sqrt(2 * pi)) - log(y)",
        mean="exp(mu + sd^2 / 2)",
        variance=("0", "0", "expm1(sd^2)"),
        softened=("max(mu, log(y) - 100)", "sd"),
        draw=lambda generator, mu, sd: generator.lognormal(mu, sd),
        counts=False,
        positive=True,
        as_normal=("log(y)", "mu", "sd^2"),
    ),
    "student_t": Distribution(
        arguments=("df", "location", "scale"),
        valid="df > 0 & location == location & scale > 0",
        rule="its df and its scale must be positive",
        log_density="where(df > 1e7, -log(2 * pi) / 2, lgamma((df + 1) / 2) - lgamma(df / 2) - log(df * pi) / 2)"
        " - log(scale) - (df + 1) / 2 * log1p(((y - location) / scale)^2 / df)",
        mean="location",
        variance=("scale^2 * (df + 3) / (df + 1)", "0", "0"),  # The inverse of the information, which every df has.
        softened=("df", "location", "scale"),
        draw=lambda generator, df, location, scale: location + scale * generator.standard_t(df),
        counts=False,
    ),
    "gamma": Distribution(
        arguments=("shape", "rate"),
        valid="shape > 0 & rate > 0",
        rule="its shape and its rate must be positive",
        log_density="where(rate > 1e300, log(0), shape * log(rate * y) - rate * y - lgamma(shape) - log(y))",
        mean="shape / rate",
        variance=("0", "0", "1 / shape"),
        softened=("max(shape, 1e-9)", "where(rate > 0, min(rate, 1e30), 1e30)"),
        draw=lambda generator, shape, rate: generator.gamma(shape) / rate,
        counts=False,
        positive=True,
    ),
    "beta_binomial": Distribution(
        arguments=("n", "p", "phi"),
        valid="n >= 0 & n == floor(n) & p >= 0 & p <= 1 & phi > 0",
        rule="its n must be a whole number, its p must lie from 0 to 1, and its phi must be positive",
        log_density="where(n < y, log(0), lgamma(n + 1) - lgamma(n - y + 1) - lgamma(y + 1)"
        f" + {_log_rising('p', 'y')} + {_log_rising('(1 - p)', '(n - y)')} - {_log_rising('1', 'n')})",
        mean="n * p",
        variance=("p^8 / 4", "(1 - p) * phi / (phi + 1)", "(1 - p) / (max(p, 1e-12) * (phi + 1))"),
        softened=("max(n, y)", "min(max(p, 1e-12), 1 - 0.3 / (y + 1))", "phi"),
        draw=_beta_binomial,
        shortfall="3 * max(y - n, 0)",
    ),
    "rounded_normal": Distribution(
        arguments=("mean", "sd"),
        valid="mean == mean & sd > 0",
        rule="its sd must be positive (add a small constant to one that can reach 0)",
        # Both ends are taken in the tail on y's own side of the mean, where their difference keeps its digits.
        log_density="where(y, log_pnorm((0.5 - abs(y - mean)) / sd)"
        " + log(-expm1(log_pnorm((-0.5 - abs(y - mean)) / sd) - log_pnorm((0.5 - abs(y - mean)) / sd))),"
        " log_pnorm((0.5 - mean) / sd))",
        mean="mean",
        variance=("sd^2 + 1 / 12", "0", "0"),
        softened=("mean", "max(sd, 0.3)"),
        draw=lambda generator, mean, sd: np.maximum(np.rint(generator.normal(mean, sd)), 0.0),
    ),
}
