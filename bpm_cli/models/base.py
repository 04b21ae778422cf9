"""The interface between a model and everything else.

A `ModelSpec` is a config's `model` section, and builds a `Model` from the data and priors. A `Model` declares
its parameters and the layout of its random numbers, and makes an `Estimator` for a layout. An `Estimator` is a
pure function from (theta, u) to the log of an unbiased estimate of the likelihood. The sampler owns u.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from bpm_cli.arrays import Flags, Floats
from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.attachments import Attachments
from bpm_cli.files.table import Table
from bpm_cli.integrate.estimator import Estimator as Estimator
from bpm_cli.integrate.estimator import WeightedEstimator as WeightedEstimator
from bpm_cli.models.capabilities import Guide, IntegratedParameters, Preferences, Reporting, Separable
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.layout import Layout
from bpm_cli.search.surface import Approximation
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


class Model(Reporting, ABC):
    """Pickled for the workers, so it holds data and settings but no scratch space.

    A model must have a `space`, a `description`, a `layout` and an `estimator`. `capabilities` describes the rest.
    """

    space: ParameterSpace
    """What the chain moves."""
    description: str
    """One line for people: the model and the size of its data."""
    unit: str = "unit"
    """What a unit of the layout is called in messages, in the singular."""
    latent_size: int = 0
    """The length of the estimator's `latent` draw, if it makes one."""
    most_latents: int = 400
    """How many of those draws a chain may keep."""

    checked_at_mode: str = ""
    """What `centred_at` verifies, if it can refuse a model. `bpm check` then seeks the mode as a run does."""

    separable: Separable | None = None
    integrated_parameters: IntegratedParameters | None = None
    preferences: Preferences = Preferences()

    @abstractmethod
    def layout(self, request: Request) -> Layout:
        """Must be quick and allocate nothing of size N. May refuse the request with an InputError."""

    @abstractmethod
    def estimator(self, layout: Layout) -> Estimator: ...

    def work(self, layout: Layout) -> float:
        """Roughly the nanoseconds of one estimate. Tuning counts this, not the clock, so a seed fixes it."""
        return 1000.0 + 5.0 * layout.size

    def renewal_work(self, layout: Layout) -> float:
        """What an estimate takes beyond `work` if all of u is new, for an estimator that keeps what u alone decides."""
        return 0.0

    def scratch_bytes(self, layout: Layout) -> float:
        """The memory that an estimator holds, beyond u."""
        return 24.0 * layout.cell_count

    def unit_name(self, index: int) -> str:
        return f"{self.unit} {index + 1}"

    def guide(self) -> Guide:
        """Asked for once, when the mode is sought, so it may be slow."""
        return Guide()

    def surrogate(self) -> Approximation | None:
        """A close approximation, far cheaper than an estimate, with its work. It depends on theta alone."""
        return None

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> "Model":
        """The same likelihood with its estimator fitted near this theta. Called with the mode before sampling.

        `outlying` are thetas at which a chain has stuck, which the estimator should serve too.
        """
        return self

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        """A row of `latent_size` values for each theta, with no regard to the data. NaN where there is none."""
        return np.full((len(thetas), self.latent_size), np.nan)

    def legal_draws(self, prior: Posterior) -> Flags:
        """Which of a prior's joint draws the model can simulate data from."""
        return np.asarray(np.isfinite(prior.latents).all(axis=1))

    def stand_in(self) -> "Model":
        """A model of the very same likelihood whose estimator is cheaper, for the pilot and the checks to run on."""
        return self

    @property
    def ragged(self) -> bool:
        return self.separable is not None and self.separable.ragged

    @property
    def reported_space(self) -> ParameterSpace:
        """The parameters and priors that users see."""
        return self.integrated_parameters.space if self.integrated_parameters else self.space

    @property
    def integrated_size(self) -> int:
        """How many of the estimator's statistics, and of a latent draw's values, are the theta that users see."""
        return len(self.integrated_parameters.space) if self.integrated_parameters else 0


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
    conventions: Conventions = CURRENT
    """Of the stored run, if one is being resumed or predicted from."""
    tunes_freely: bool = True
    """Whether every method leaves N to the tuner, so that the model may choose any estimator."""
    is_simulated: bool = False
    """Whether the model's own spec made the data, so that a default which shaped them must hold in the fit too."""
    attachments: Attachments = field(default_factory=Attachments)
    """Opens the files that a formula names."""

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

    def simulation_under(self, settings: Simulation, priors: Mapping[str, Prior]) -> Simulation:
        """The settings, with whatever follows from the config's priors filled in."""
        return settings

    def simulate(self, settings: Simulation, generator: np.random.Generator) -> Simulated:
        """Data from this model; `settings` is an instance of `simulation`."""
        raise InputError(f"data.simulate: a {self.kind} model cannot simulate its data. Give data.path.")

    def located(self, folder: Path) -> "ModelSpec":
        """With any file that it names made absolute, given the config's folder."""
        return self

    def files(self) -> dict[str, Path]:
        """The files of a located spec, by key. A run cannot be resumed once one has changed."""
        return {}
