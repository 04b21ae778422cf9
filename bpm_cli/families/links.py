"""Links between a mean and its predictor eta, apart from any family.

A link for a chance is a distribution function F. Its compiled form gives log F and log(1 - F), each exact in its
own far tail, which is all that a binomial or an ordinal response needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

from bpm_cli.compiled.jit import inline
from bpm_cli.compiled.special import log_normal_tails, normal_hazards
from bpm_cli.compiled.vector_math import exp, expm1, log_one_less_exp, softplus


@dataclass(frozen=True)
class Link:
    function: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    ratio: Literal["odds", "rate", "hazard"] | None = None
    variance: float = np.nan
    """Of the distribution F."""
    log_odds: Callable[[Any], Any] = np.asarray
    """Of the chance that a predictor gives."""
    curve: Any = None
    """The mean, and its first and second derivatives. This and the rest are compiled."""
    log_chances: Any = None
    chance_slopes: Any = None
    """The derivative of log F and minus its second, and then those of log(1 - F)."""


@inline
def _identity_curve(eta: float) -> tuple[float, float, float]:
    return eta, 1.0, 0.0


@inline
def _log_curve(eta: float) -> tuple[float, float, float]:
    mean = exp(eta)
    return mean, mean, mean


@inline
def logistic_chances(eta: float) -> tuple[float, float]:
    """F and 1 - F for the logit link."""
    odds = exp(-abs(eta))
    likelier = 1 / (1 + odds)
    return (likelier if eta > 0 else odds * likelier), (odds * likelier if eta > 0 else likelier)


@inline
def _logit_logs(eta: float) -> tuple[float, float]:
    shared = softplus(-abs(eta))
    return (0.0 if eta > 0 else eta) - shared, (-eta if eta > 0 else 0.0) - shared


@inline
def _logit_slopes(eta: float) -> tuple[float, float, float, float]:
    chance, rest = logistic_chances(eta)
    return rest, chance * rest, -chance, chance * rest


@inline
def _probit_slopes(eta: float) -> tuple[float, float, float, float]:
    below, above = normal_hazards(eta)
    return below, below * (below + eta), -above, above * (above - eta)


@inline
def _cloglog_logs(eta: float) -> tuple[float, float]:
    rate = exp(eta)
    return (eta if eta < -40 else log_one_less_exp(-rate)), -rate


@inline
def _cloglog_slopes(eta: float) -> tuple[float, float, float, float]:
    rate = exp(eta)
    held = exp(-40.0 if eta < -40 else 6.0 if eta > 6 else eta)  # Beyond these, log F is a straight line.
    slope = held / expm1(held)
    return slope, slope * (slope - 1 + held), -rate, rate


LINKS = {
    "identity": Link(np.asarray, np.asarray, curve=_identity_curve),
    "log": Link(np.log, np.exp, "rate", curve=_log_curve),
    "logit": Link(
        special.logit, special.expit, "odds", np.pi**2 / 3, log_chances=_logit_logs, chance_slopes=_logit_slopes
    ),
    "probit": Link(
        special.ndtri,
        special.ndtr,
        variance=1.0,
        log_odds=lambda eta: special.log_ndtr(eta) - special.log_ndtr(-eta),
        log_chances=log_normal_tails,
        chance_slopes=_probit_slopes,
    ),
    "cloglog": Link(
        lambda chance: np.log(-np.log1p(-chance)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 40))),
        "hazard",
        np.pi**2 / 6,
        log_odds=lambda eta: np.where(eta < -40, eta, np.log(-np.expm1(-np.exp(eta))) + np.exp(eta)),
        log_chances=_cloglog_logs,
        chance_slopes=_cloglog_slopes,
    ),
}
