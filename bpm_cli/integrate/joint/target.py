"""What the density is fitted to: the posterior of the latent variables at one theta."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import ConditionalLikelihood
from bpm_cli.integrate.joint.gaussian import Penalty, Priors


@dataclass(frozen=True, eq=False)
class StandIns:
    """Gaussian sites, natural v - weight v^2 / 2, for independent priors on v = centres + loadings @ integrated."""

    loadings: Floats
    """Shape (priors, integrated coefficients)."""
    weights: Floats
    naturals: Floats
    exact: np.ndarray
    """Where the site is the prior but for a constant, or the prior does not depend on the integrated coefficients."""

    @cached_property
    def precision(self) -> Floats:
        return (self.loadings.T * self.weights) @ self.loadings

    def change(self, centres: Floats, moves: Floats) -> Floats:
        """In each site's log, when v leaves its centre by these moves."""
        return moves * (self.naturals - self.weights * (centres + moves / 2))


@dataclass(frozen=True, eq=False)
class Target:
    given: ConditionalLikelihood
    base: Floats
    """Each row's predictor when all latent variables are zero."""
    inverse: Floats
    precision: Floats
    log_scale: float
    between: Floats
    """These four are as in `Priors`."""
    centres: Floats
    log_priors: Callable[[Floats], Floats]
    """Each prior's log density, for rows of v. It is finite even outside the prior's bounds."""
    penalty: Penalty | None = None
    """If the graph has penalised columns. Its `log_scale` is part of the target's."""

    def priors(self, stand_ins: StandIns) -> Priors:
        naturals = (stand_ins.naturals - stand_ins.weights * self.centres) @ stand_ins.loadings
        precision = stand_ins.precision if self.penalty is None else self.penalty.added_to(stand_ins.precision)
        return Priors(self.inverse, self.precision, self.log_scale, precision, naturals, self.between)


def hermite_rule(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for the mean of a function of a standard normal."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return nodes, masses / math.sqrt(2 * math.pi)
