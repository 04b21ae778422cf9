"""What a family states. `poisson.py` is a whole example."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.links import LINKS
from bpm_cli.families.support import Support
from bpm_cli.spec.coefficients import WIDTH
from bpm_cli.spec.parameter import Parameter

Terms = tuple[float, float, float]


class Density(NamedTuple):
    """One row's log density as `inline` functions without branches, so that loops over them vectorise.

    It is `value(eta, *terms(...)) + constant(...)`, where the dots are the row's y, its trials, and the two numbers
    of `Family.arguments`. Only `value` is evaluated for each sample of the predictor eta.
    """

    terms: Callable[[float, float, float, float], Terms]
    constant: Callable[[float, float, float, float], float]
    """For a count of zero it must be 0, since zero inflation mixes `value` alone."""
    value: Callable[[float, float, float, float], float]
    slopes: Callable[[float, float, float, float], tuple[float, float]]
    """The first derivative of `value` in eta, and minus the second."""


class Auxiliary(NamedTuple):
    """All that a row's distribution depends on beside the predictor."""

    trials: Any
    dispersion: Any
    """Each of these two is one number, or one for each row."""
    others: Floats
    """The family's further parameters."""


@dataclass(frozen=True)
class Family(ABC):
    link: str
    levels: tuple[float, ...] = ()
    """The values of an ordinal response, in order."""
    bare: bool = field(default=False, compare=False)
    """Whether the user named no link."""

    name: ClassVar[str]
    title: ClassVar[str]
    """As a sentence would begin with it."""
    links: ClassVar[tuple[str, ...]]
    """The default comes first."""
    support: ClassVar[Support]
    cost: ClassVar[float]
    """Roughly, the nanoseconds that `value` takes."""
    dispersion: ClassVar[str | None] = None
    """The name of the first of `parameters`, if it is positive and may have a formula."""
    takes_trials: ClassVar[bool] = False
    takes_se: ClassVar[bool] = False
    """Whether its `sigma` is the scale of the response itself, so that a known standard error can stand for it."""
    thresholds: ClassVar[bool] = False
    """Whether the auxiliary parameters stand in for the intercept."""
    merges: ClassVar[bool] = False
    """Whether rows with one predictor enter only by their mean response and total weight."""
    compiles_tails: ClassVar[bool] = False
    """Whether it has a `censored_density`."""
    series_only: ClassVar[bool] = False
    default_in_r: ClassVar[str | None] = None
    """The link that R takes when none is named, if it is not the first of `links`."""

    def __str__(self) -> str:
        plain = self.link == self.links[0] and self.default_in_r is None
        return self.name if plain else f"{self.name}({self.link})"

    @property
    def cumulant(self) -> str | None:
        """b, `exp` or `softplus`, if the log density is y eta - trials b(eta) but for a constant."""
        return None

    @property
    def levels_off(self) -> bool:
        """Whether every response keeps some density as the predictor falls without end."""
        return False

    @property
    def concave(self) -> bool:
        """Whether the log density is concave in the predictor."""
        return True

    @property
    def quadratic(self) -> bool:
        """Whether it is exactly that of a normal distribution about the predictor."""
        return False

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is a ratio of."""
        return "mean" if self.link == "log" and not self.support.whole else LINKS[self.link].ratio

    @property
    def design_options(self) -> dict[str, Any]:
        """What `build_design` needs to know of the family."""
        reading = "ordinal" if self.thresholds else "successes" if self.takes_trials else "numbers"
        return {"modifiers": True, "reading": reading, "log_link": self.link == "log"}

    @abstractmethod
    def density(self) -> Density: ...

    def censored_density(self) -> Density:
        """For a family that `compiles_tails`: see censoring.py."""
        raise NotImplementedError

    @abstractmethod
    def draw(self, eta: Floats, auxiliary: Auxiliary, generator: np.random.Generator) -> Floats: ...

    @abstractmethod
    def log_tail(self, y: Floats, eta: Floats, auxiliary: Auxiliary, upper: bool) -> Floats:
        """log P(Y > y) if `upper`, or else log P(Y <= y), for a y that the family can give."""

    def mean(self, eta: Floats, auxiliary: Auxiliary) -> Floats:
        return auxiliary.trials * LINKS[self.link].inverse(eta)

    def sd(self, eta: Floats) -> Floats | None:
        """The response's, for a family whose predictor sets that in place of the mean."""
        return None

    def noise_variance(self, eta: float, auxiliary: Auxiliary) -> Any:
        """Of one observation or trial about its predictor, on the predictor's scale. NaN if it is not stated."""
        return LINKS[self.link].variance

    def parameters(self, y: Floats, unit: float) -> list[Parameter]:
        """The auxiliary parameters, with default priors and starting values. `unit` is that of `scale`."""
        return []

    def arguments(self, y: Floats, auxiliary: Auxiliary) -> tuple[Any, Any]:
        """The last two arguments of `Density.terms` and `Density.constant`."""
        return auxiliary.dispersion, float(auxiliary.others[0]) if len(auxiliary.others) else 0.0

    def rough(self, y: Floats, trials: Any) -> Floats:
        """The predictor as each row alone suggests it. It is always finite."""
        return LINKS[self.link].function(self.support.inside(y, trials))

    def scale(self, y: Floats, trials: Any, offset: Floats) -> tuple[float, float]:
        """The predictor's typical value, less the offset, and the size of a large change in it."""
        if self.link == "identity":
            rough = self.rough(y, trials)
            return float((rough - offset).mean()), float((rough - offset).std() or rough.std() or 1.0)
        mean = y.mean() / np.mean(trials)
        with np.errstate(all="ignore"):
            level = float(LINKS[self.link].function(mean))
        return (level if math.isfinite(level) else float(self.rough(y, trials).mean())) - float(offset.mean()), 1.0

    def scatter_term(self, scatter: float, auxiliary: Auxiliary) -> float:
        """What merging leaves out of the log density, given the sum of squares about the merged rows' means."""
        return 0.0


def sigma_parameter(spread: float) -> Parameter:
    """A residual sd, for a response whose own sd is `spread`."""
    return Parameter("sigma", f"student_t(3, 0, {WIDTH * spread:.3g})", low=0, start=0.6 * spread)
