"""What the joint integrator asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.integrate.joint.gaussian import Penalty
from bpm_cli.integrate.joint.graph import Graph
from bpm_cli.integrate.joint.target import StandIns, Target
from bpm_cli.parameters.space import ParameterSpace

_LEAST_SINGLE = 50
"""With this many coefficients, reading their columns is most of an estimate, and single precision halves it. They
multiply only the departure from the pooled fit, which is then right to a part in ten million."""


class RowKinds(NamedTuple):
    """Normal rows whose precisions theta scales by one weight for each of a few kinds, and changes in no other way."""

    of_rows: Ints
    precisions: Floats
    """Of each row, at a weight of 1."""
    weights: Callable[[Floats], tuple[Floats, float]]
    """From the auxiliary parameters to the weight of each kind, and the log density of residuals of zero."""


class JointProblem(ABC):
    """Theta holds the parameters of the effects' prior, then the auxiliary ones, then the sampled coefficients.

    The other coefficients are integrated out with the effects.
    """

    graph: Graph
    likelihood: Likelihood
    """Of the graph's rows."""
    space: ParameterSpace
    auxiliary: slice
    """Where the likelihood's auxiliary parameters are in theta."""
    sds: list[Ints]
    """For each factor, in the graph's order, where the parameters that scale its effects are in theta."""
    guessed_sds: Floats
    """Of theta's posterior."""
    sampled_root: Floats
    """A triangular root of a guess at the covariance of the sampled coefficients."""
    stand_ins: StandIns
    """A first Gaussian in place of the integrated coefficients' priors."""
    constant: float
    """The part of `Target.log_scale` that does not depend on theta."""
    only_scales: bool
    """For a quadratic likelihood: whether theta changes the rows' log density through one sd and nothing else."""
    row_kinds: RowKinds | None = None
    """For a quadratic likelihood that has them, and no sampled coefficients."""
    is_saturated: bool
    """Whether there are effects enough to fit every row, so that the likelihood may stay level as sigma vanishes."""
    whole_size: int
    """The length of `whole_theta`."""

    @abstractmethod
    def target(self, theta: Floats) -> Target: ...

    @abstractmethod
    def effects_prior(self, theta: Floats) -> tuple[Floats, Floats, float]:
        """The first three fields of `Priors`, if no factor is linked."""

    @abstractmethod
    def between(self, theta: Floats) -> tuple[Floats, float]:
        """`Priors.between`, and what it adds to `Priors.log_scale`."""

    def penalty(self, theta: Floats) -> Penalty | None:
        """None unless the graph has penalised columns."""
        return None

    @abstractmethod
    def log_priors(self, centres: Floats) -> Floats:
        """As `Target.log_priors`, but -inf outside a prior's bounds."""

    @abstractmethod
    def whole_theta(self, theta: Floats, integrated: Floats) -> Floats:
        """The theta that users see, given the integrated coefficients."""

    @abstractmethod
    def latent_draw(self, theta: Floats, values: Floats, leaf_effects: Floats) -> Floats:
        """The whole theta and the effects as they are reported, from the graph's variables and leaves."""

    @cached_property
    def quick_fixed(self) -> np.ndarray:
        fixed = self.graph.fixed
        return np.asfortranarray(fixed, np.float32 if fixed.shape[1] >= _LEAST_SINGLE else float)
