"""The interface between a model and everything else.

A `ModelSpec` is a config's `model` section, and builds a `Model` from the data and priors. A `Model` declares
its parameters and the layout of its random numbers, and makes an `Estimator` for a layout. An `Estimator` is a
pure function from (theta, u) to the log of an unbiased estimate of the likelihood. The sampler owns u.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.averages import log_mean_weights
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.table import Table
from bpm_cli.models.exhibits import Exhibit, Posterior
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.randomness.layout import Layout
from bpm_cli.spec.experiment import ProposalName
from bpm_cli.spec.fields import Number, Spec, Whole
from bpm_cli.spec.priors import Prior


@dataclass(frozen=True)
class Request:
    """What a method asks a model's layout to serve."""

    samples: int
    blocks: int | None = None
    """G, where it is already known. Most layouts do not depend on it."""
    correlated: bool = False
    """Whether the numbers will be moved a little at a time instead of redrawn."""


class Estimator(ABC):
    """Holds scratch arrays, so each chain has its own; the value depends on theta and u alone."""

    statistic_names: tuple[str, ...] = ()
    statistics: tuple[float, ...] = ()
    """By-products of the latest call, stored with each draw. One named `sign` weights every summary."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def __call__(self, theta: Floats, u: Floats) -> float:
        """The log of the estimate (of its size, if it has a sign). -inf is an estimate of zero."""

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        """For a separable model: each unit's log estimate."""
        raise NotImplementedError

    def latent(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Floats:
        """The latent variables of one sample picked in proportion to its weight, as `latent_size` values.

        At a chain's state, that is an exact draw from their posterior.
        """
        raise NotImplementedError


class WeightedEstimator(Estimator):
    """A product over units of the mean of each unit's importance weights."""

    @abstractmethod
    def log_weights(self, theta: Floats, u: Floats) -> Floats:
        """One for each cell. The array may be overwritten by the next call."""

    def unit_estimates(self, theta: Floats, u: Floats) -> Floats:
        return log_mean_weights(self.log_weights(theta, u), self.layout.offsets)

    def __call__(self, theta: Floats, u: Floats) -> float:
        return float(self.unit_estimates(theta, u).sum())

    def pick_cells(self, theta: Floats, u: Floats, generator: np.random.Generator) -> Ints:
        """One cell of each unit, in proportion to its weight."""
        layout = self.layout
        if layout.cell_count == layout.unit_count:
            return layout.offsets[:-1]
        scores = self.log_weights(theta, u) + generator.gumbel(size=layout.cell_count)
        peaks = np.repeat(np.maximum.reduceat(scores, layout.offsets[:-1]), layout.counts)
        cells = np.where(scores == peaks, np.arange(layout.cell_count), 0)
        return np.maximum.reduceat(cells, layout.offsets[:-1])


class Model(ABC):
    """Pickled for the workers, so it holds data and settings but no scratch space."""

    space: ParameterSpace
    description: str
    """One line for people: the model and the size of its data."""
    notes: tuple[str, ...] = ()
    """What every run must tell the user, such as that the posterior is approximate."""
    unit: str = "unit"
    """What a unit of the layout is called in messages, in the singular."""
    separable: bool = False
    """Whether the estimate is a product of independent `unit_estimates`, so that rho is 1 - 1/G."""
    ragged: bool = False
    """Whether its estimator is a WeightedEstimator that also takes counts which differ between units."""
    smooth: bool = True
    """Whether `approximation` is differentiable in theta and close to the log likelihood."""
    least_samples: int = 1
    """The smallest N that tuning may try."""
    most_auto_blocks: int = 1000
    """The largest G that `auto` may choose, for a model whose noise on fresh numbers would mislead it."""
    default_samples: int | None = None
    """What `N: auto` means, for a model where N is not a matter of efficiency."""
    default_proposal: ProposalName = "auto"
    start_covariance: Floats | None = None
    """A guess at the posterior covariance of theta. The mode search needs one if scales differ wildly."""
    latent_size: int = 0
    audited: bool = False
    """Whether the estimator is a user's code, to be checked for the usual mistakes before it is trusted."""
    reports_evidence: bool = False
    """Whether to estimate the marginal likelihood, of a separable model whose estimate includes every constant."""

    @abstractmethod
    def layout(self, request: Request) -> Layout:
        """Must be quick and allocate nothing of size N. May refuse the request with an InputError."""

    @abstractmethod
    def estimator(self, layout: Layout) -> Estimator: ...

    def work(self, layout: Layout) -> float:
        """Roughly the nanoseconds of one estimate. Tuning counts this, not the clock, so a seed fixes it."""
        return 1000.0 + 5.0 * layout.size

    def scratch_bytes(self, layout: Layout) -> float:
        """The memory that an estimator holds, beyond u."""
        return 24.0 * layout.cell_count

    def unit_name(self, index: int) -> str:
        return f"{self.unit} {index + 1}"

    def approximation(self) -> Callable[[Floats], float] | None:
        """A cheap, deterministic log likelihood in which to seek the mode. Default: the estimate at a fixed u."""
        return None

    def centred_at(self, theta: Floats) -> "Model":
        """The same likelihood with its estimator fitted near this theta. Called with the mode before sampling."""
        return self

    def reported(self, thetas: Floats) -> Floats:
        """Rows of theta as the outputs show them, under the same names."""
        return thetas

    def measures(self, layout: Layout, posterior: Posterior) -> dict[str, float]:
        """Further columns of `performance.csv` for one method."""
        return {}

    def warnings(self, posterior: Posterior) -> list[str]:
        return []

    def exhibits(self, posterior: Posterior, generator: np.random.Generator) -> list[Exhibit]:
        return []


class Simulation(Spec):
    """A config's `data.simulate` section. Each kind adds its sizes."""

    seed: Whole = 1
    """Fixes the data, apart from the experiment's seed."""
    parameters: dict[str, Number] = {}  # noqa: RUF012  (pydantic copies defaults)
    """True values, by the names in the outputs, in place of the kind's defaults."""

    def truth(self, defaults: Mapping[str, float]) -> dict[str, float]:
        for name in self.parameters:
            if name not in defaults:
                raise InputError(f"data.simulate.parameters: no parameter '{name}'. {suggestion(name, defaults)}")
        return {**defaults, **self.parameters}


@dataclass(frozen=True)
class Simulated:
    frame: pd.DataFrame
    truth: dict[str, float]
    """The value of every parameter that made the data."""


@dataclass(frozen=True)
class Inputs:
    """What a model is built from."""

    data: Table | None
    priors: Mapping[str, Prior]
    seed: int

    @property
    def table(self) -> Table:
        if self.data is None:
            raise InputError("data is required. Give data.path or data.simulate in the config, or --data FILE.")
        return self.data


class ModelSpec(Spec):
    kind: str
    simulation: ClassVar[type[Simulation]] = Simulation

    @abstractmethod
    def build(self, inputs: Inputs) -> Model:
        """Check the data and make the model. `bpm check` calls this, so slow fitting belongs in `centred_at`."""

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        """Data from this model; `settings` is an instance of `simulation`."""
        raise InputError(f"data.simulate: a {self.kind} model cannot simulate its data. Give data.path.")

    def located(self, folder: Path) -> "ModelSpec":
        """With any file that it names made absolute, given the config's folder."""
        return self

    def files(self) -> dict[str, Path]:
        """The files of a located spec, by key. A run cannot be resumed once one has changed."""
        return {}
