"""What a model may declare beyond its core. Each type holds things that go together, and says who reads them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation
from bpm_cli.sections import ReportSection
from bpm_cli.spec.experiment import ProposalName


@dataclass(frozen=True)
class Separable:
    """The estimate is a product of independent `Estimator.unit_estimates`, so that rho is 1 - 1/G."""

    ragged: bool = False
    """Whether the estimator is a `WeightedEstimator` that also takes counts which differ between units."""
    padded: bool = False
    """Whether unequal counts cost as much as the largest, so that the static rule should choose one N for all."""


@dataclass(frozen=True, eq=False)
class Guide(Approximation):
    """Help for the search over theta: the model's best approximation. With none, the search climbs the estimate."""

    covariance: Floats | None = None
    """Of theta, from a rough fit to the data that also gave the parameters their starts. The search then climbs from
    there first, and only glances at the rest of the prior unless it finds something."""
    coarse: tuple[Approximation, ...] = ()
    """Further approximations, which need not be close, but are cheap and lead towards the mode from far away."""
    start: Floats | None = None
    """A better first theta than the parameters' starts."""
    unimodal: bool = False
    """Whether the approximation is known to have one maximum, so that no other need be sought."""

    @classmethod
    def of(cls, approximation: Approximation, **fields: Any) -> "Guide":
        return cls(**vars(approximation), **fields)


@dataclass(frozen=True)
class Preferences:
    """Limits and defaults for tuning."""

    least_samples: int = 1
    """The smallest N that tuning may try."""
    samples: int | None = None
    """What `N: auto` means, for a model where N is not a matter of efficiency."""
    most_blocks: int = 1000
    """The largest G that `auto` may choose, for a model whose noise on fresh numbers would mislead it."""
    proposal: ProposalName = "auto"


@dataclass(frozen=True)
class IntegratedParameters:
    """Some parameters are functions of theta and u, which the estimator integrates, and the chain does not propose.

    `Model.space` then holds only what the chain moves, under stand-in priors, and the ratio of the true priors to
    those is part of the estimate. The estimator's `statistics` begin with the whole theta of `space`, ahead of
    those in `statistic_names`, and so does each of its `latent` draws, ahead of the `latent_size` values.
    """

    space: ParameterSpace
    """The parameters that users see."""


class Audited(ABC):
    """A base of any model whose estimator is a user's code, to be checked before it is trusted."""

    @abstractmethod
    def audit(self, seed: int, *, thorough: bool) -> list[str]:
        """Raise on a mistake, or say what was checked. Every run makes the quick audit, `bpm check` the thorough."""


class Reporting:
    """What a model adds to the outputs, which by default is nothing. No sampler or tuning reads these."""

    notes: tuple[str, ...] = ()
    """What every run must tell the user, such as that the posterior is approximate."""
    chosen: Mapping[str, Any] = {}
    """Keys of the config's `model` section that were left to the data, with the values taken."""
    reports_evidence: bool = False
    """Whether the estimate includes every constant, so that the marginal likelihood can be estimated."""

    def omitted_constant(self) -> float:
        """What the log estimate leaves out of the log likelihood, since no parameter changes it."""
        return 0.0

    def reported(self, thetas: Floats) -> Floats:
        """Rows of theta as the outputs show them, under the same names."""
        return thetas

    def measures(self, layout: Layout, posterior: Posterior) -> dict[str, float]:
        """Further columns of `performance.csv` for one method."""
        return {}

    def warnings(self, posterior: Posterior) -> list[str]:
        return []

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        return []
