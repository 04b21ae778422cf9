"""The terms that a formula may call, by name."""

from bpm_cli.terms.autoregression import Autoregression
from bpm_cli.terms.base import Term
from bpm_cli.terms.car import AreaEffects
from bpm_cli.terms.groups import GroupEffects
from bpm_cli.terms.known_covariance import KnownCovariance
from bpm_cli.terms.smooth import Smooth

BAR = "|"
"""The name of a plain `(terms | group)`."""

TERMS: dict[str, type[Term]] = {
    BAR: GroupEffects,
    "s": Smooth,
    "gr": KnownCovariance,
    "ar": Autoregression,
    "car": AreaEffects,
}
