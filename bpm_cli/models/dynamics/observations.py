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
}
