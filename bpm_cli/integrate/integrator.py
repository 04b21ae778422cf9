"""The interface of an engine that integrates latent variables out by importance sampling."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from bpm_cli.arrays import Floats
from bpm_cli.integrate.estimator import Estimator
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation


@dataclass(frozen=True)
class Dependence:
    """How the effects on a linear predictor depend on one another, which decides what can integrate them."""

    factor_count: int
    effect_count: int
    """Of one level of each factor, added up."""
    independent_levels: bool
    """Whether the prior makes each factor's levels independent."""


class Integrator(ABC):
    """Holds the data and the fitted density but no scratch space, since it is pickled for the workers."""

    @classmethod
    def supports(cls, dependence: Dependence) -> bool:
        """Whether a regression with such effects may choose it. One that is built from other parts supports none."""
        return False

    @abstractmethod
    def approximation(self) -> Approximation:
        """What the search over theta climbs. It holds scratch space."""

    def surrogate(self) -> Approximation | None:
        """As `Model.surrogate`. It may depend on where the density was fitted."""
        return None

    def fitted_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Self:
        """A copy whose density is fitted at this theta, as a function of the data and the arguments alone.

        Its defensive mixture makes up for what that density misses there, at wider sds, and at the `outlying` thetas.
        """
        fitted = copy.copy(self)
        fitted._fit(theta, outlying)
        return fitted

    @abstractmethod
    def _fit(self, theta: Floats, outlying: Sequence[Floats]) -> None:
        """Replace the density. The old one is shared with the original, and must stay as it is."""

    @abstractmethod
    def layout(self, samples: int) -> Layout: ...

    @abstractmethod
    def estimator(self, layout: Layout) -> Estimator: ...

    @abstractmethod
    def work(self, layout: Layout) -> float:
        """Roughly the nanoseconds of one estimate."""

    def renewal_work(self, layout: Layout) -> float:
        """What an estimate takes beyond `work` if all of u is new."""
        return 0.0

    @abstractmethod
    def scratch_bytes(self, layout: Layout) -> float:
        """The memory that an estimator holds, beyond u."""
