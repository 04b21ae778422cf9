"""Censored rows in the compiled loops, for a family whose distribution function is a link's.

Other families' censored rows are scored by `Family.log_tail` in NumPy, which takes several times as long.
"""

from collections.abc import Callable

from bpm_cli.compiled.jit import inline
from bpm_cli.families.base import Density, Terms
from bpm_cli.families.links import Link


def with_censoring(plain: Density, link: Link, standard: Callable[[float, float, float], Terms]) -> Density:
    """The density in which a row's `trials` argument and its third term are its side: -1, 0 or 1.

    P(Y <= y) must be the link's F(z), where `standard(eta, a, b)` gives z and its first two derivatives in eta.
    """
    plain_terms, plain_constant, plain_value, plain_slopes = plain
    log_chances, chance_slopes = link.log_chances, link.chance_slopes

    @inline
    def terms(y: float, side: float, first: float, second: float) -> Terms:
        a, b, _ = plain_terms(y, 1.0, first, second)
        return a, b, side

    @inline
    def constant(y: float, side: float, first: float, second: float) -> float:
        return plain_constant(y, 1.0, first, second) if side == 0 else 0.0

    @inline
    def value(eta: float, a: float, b: float, side: float) -> float:
        observed, (below, above) = plain_value(eta, a, b, 0.0), log_chances(standard(eta, a, b)[0])
        return observed if side == 0 else above if side > 0 else below

    @inline
    def slopes(eta: float, a: float, b: float, side: float) -> tuple[float, float]:
        z, first, second = standard(eta, a, b)
        below, below_curvature, above, above_curvature = chance_slopes(z)
        slope, curvature = (above, above_curvature) if side > 0 else (below, below_curvature)
        curved = slope * second if second != 0 else 0.0
        return plain_slopes(eta, a, b, 0.0) if side == 0 else (slope * first, curvature * first * first - curved)

    return Density(terms, constant, value, slopes)
