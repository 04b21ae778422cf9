"""Chains that move on the covariance of centred effects, under priors that are stated for the effects as written."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.parameters import kernels
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.covariance import Block, change_basis


class RecentredSpace(ParameterSpace):
    """Theta holds the given blocks in their own basis. Their priors apply once that is undone."""

    def __init__(self, parameters: Sequence[Parameter], priors: Mapping[str, Prior], blocks: Sequence[Block]) -> None:
        super().__init__(parameters, priors)
        self._blocks, self._stated = blocks, ParameterSpace(parameters, priors)
        self._inside = np.concatenate([np.arange(len(self))[block.span] for block in blocks])
        self.rows[self._inside, kernels.FORM] = kernels.FLAT

    def as_stated(self, thetas: Floats) -> Floats:
        return super().as_stated(self._restate(thetas)[0])

    def _restate(self, thetas: Floats) -> tuple[Floats, Floats]:
        written = np.array(thetas, order="C")
        return written, np.sum([change_basis(written, block.first, block.basis) for block in self._blocks], axis=0)

    def log_priors(self, thetas: Floats) -> Floats:
        return self._stated.log_priors(self._restate(thetas)[0])

    def log_prior(self, theta: Floats) -> float:
        written, log_jacobians = self._restate(theta[np.newaxis])
        return self._stated.log_prior(written[0]) + float(log_jacobians[0])

    def _completed(self, thetas: Floats, log_densities: Floats) -> Floats:
        written, log_jacobians = self._restate(thetas)
        totals = log_densities + log_jacobians + self._stated.log_priors(written)[:, self._inside].sum(axis=1)
        return np.where(totals < math.inf, totals, -math.inf)

    def constrain_many(self, positions: Floats) -> tuple[Floats, Floats]:
        thetas, log_densities = super().constrain_many(positions)
        with np.errstate(invalid="ignore"):
            return thetas, self._completed(thetas, log_densities)

    def constrain(self, position: Floats) -> tuple[Floats, float]:
        return self._completed_one(*super().constrain(position))

    def take_step(self, position: Floats, steps: Floats, step: int, moved: Floats) -> tuple[Floats, float]:
        return self._completed_one(*super().take_step(position, steps, step, moved))

    def _completed_one(self, theta: Floats, log_density: float) -> tuple[Floats, float]:
        """As `_completed`, in a fifth of the time."""
        written = np.array(theta, ndmin=2)
        for block in self._blocks:
            log_density += change_basis(written, block.first, block.basis).item()
        log_density += sum(self._stated.log_priors(written)[0].take(self._inside).tolist())
        return theta, log_density if log_density < math.inf else -math.inf

    def improper(self) -> list[str]:
        return self._stated.improper()

    def log_normaliser(self, theta: Floats) -> float:
        return self._stated.log_normaliser(theta)

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        thetas = np.ascontiguousarray(self._stated.draw(generator, count))
        for block in self._blocks:
            change_basis(thetas, block.first, np.linalg.inv(block.basis).astype(float))
        return thetas
