"""The state space model: predictor = covariates @ coefficients + offset + x, with x a stationary AR(1)."""

import copy
import math
from typing import Literal, Self

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences
from bpm_cli.models.exhibits import Exhibit, Posterior, describe
from bpm_cli.models.parameters import ParameterSpace
from bpm_cli.models.state_space import gaussian
from bpm_cli.models.state_space.bootstrap import FilterEstimator
from bpm_cli.models.state_space.importance import Density, ImportanceEstimator
from bpm_cli.models.state_space.series import Series
from bpm_cli.randomness.layout import Layout

Method = Literal["fitted", "laplace", "particle_filter"]

_JUMP = 6.0
"""An innovation of this many sds is one that the model cannot account for, nor any particle reach."""


class StateSpaceModel(Model):
    unit = "time step"
    start_covariance: Floats | None = None

    def __init__(
        self, space: ParameterSpace, series: Series, method: Method, response_name: str, places: list[str]
    ) -> None:
        """`places` says where each step stands in the user's file."""
        self.space, self.series, self.method = space, series, method
        self._response_name, self._places = response_name, places
        self._term_count = series.covariates.shape[1]
        self._density = Density.rough(series, space.start(), fitted=method != "laplace")
        self.latent_size = len(series)
        self.preferences = Preferences(least_samples=2 if method == "particle_filter" else 1)
        missing = int((~series.observed).sum())
        self.description = (
            f"State space model ({series.family.replace('_', ' ')}) of {response_name}: "
            f"{len(series):,} time steps{f', {missing:,} of them unobserved' if missing else ''}"
        )

    def layout(self, request: Request) -> Layout:
        if self.method == "particle_filter":
            return Layout.even(len(self.series), request.samples + 1, samples=request.samples)
        return Layout.even(len(self.series), request.samples, averaging="across_units")

    def estimator(self, layout: Layout) -> Estimator:
        if self.method == "particle_filter":
            return FilterEstimator(layout, self.series)
        return ImportanceEstimator(layout, self._density)

    def work(self, layout: Layout) -> float:
        per_step, per_cell = {"fitted": (20, 5), "laplace": (15, 1.3), "particle_filter": (80, 10)}[self.method]
        return 5000.0 + len(self.series) * per_step + layout.cell_count * per_cell

    def scratch_bytes(self, layout: Layout) -> float:
        """A filter keeps every particle and ancestor while it draws a path."""
        return 200.0 * len(self.series) + (16.0 * layout.cell_count if self.method == "particle_filter" else 0)

    def guide(self) -> Guide:
        density = Density(self.series, self._density.sites, fitted=True)
        return Guide(density.approximate_log_likelihood, self.start_covariance)

    def centred_at(self, theta: Floats) -> Self:
        centred = copy.copy(self)
        centred._density = self._density.centred_at(theta)
        if self.method == "particle_filter":
            means = centred._density.converged(self.series.at(theta))[0][gaussian.MEAN]
            if jump := self._largest_jump(theta[np.newaxis], means[np.newaxis]):
                raise InputError(
                    f"{jump} No particle of a bootstrap filter would land there. Correct the value, leave "
                    "its cell empty, or use model.estimator: importance."
                )
        return centred

    def _largest_jump(self, thetas: Floats, states: Floats) -> str:
        """A sentence on the step whose state these draws move implausibly far, if there is one."""
        phi, sigma = thetas[:, [self._term_count]], thetas[:, [self._term_count + 1]]
        innovations = np.hstack([states[:, :1] * np.sqrt(1 - phi**2), states[:, 1:] - phi * states[:, :-1]])
        sizes = np.abs((innovations / sigma).mean(axis=0))
        step = int(sizes.argmax())
        if sizes[step] < _JUMP:
            return ""
        # The way back from a lone outlier is as steep as the way there, so blame the farther state.
        if step and abs(states[:, step - 1].mean()) > abs(states[:, step].mean()) and sizes[step - 1] > 3:
            step -= 1
        return (
            f"{self._places[step]}: to explain {self._response_name} = {self.series.response[step]:,.10g} "
            f"the state must jump by {sizes.max():.0f} standard deviations."
        )

    def warnings(self, posterior: Posterior) -> list[str]:
        if len(posterior.latents) and (jump := self._largest_jump(posterior.latent_theta, posterior.latents)):
            return [f"{jump} That one value inflates sigma. If it is an error, correct it or empty its cell."]
        return []

    def exhibits(self, posterior: Posterior, generator: np.random.Generator) -> list[Exhibit]:
        if not len(posterior.latents):
            return []
        series, states = self.series, posterior.latents
        terms = series.drawn_terms()
        predictors = posterior.latent_theta[:, : self._term_count] @ terms[:-1] + terms[-1] + states
        volatility = series.family == "volatility"
        signals = np.exp(np.minimum(predictors / (2 if volatility else 1), math.log(1e150)))
        table = pd.DataFrame(
            {
                "step": np.arange(1, len(series) + 1),
                "observed": np.abs(series.response) if volatility else series.response,
                **describe(signals),
                **{f"state_{name}": values for name, values in describe(states).items()},
            }
        )
        quantity = "standard deviation" if volatility else "mean"
        caption = (
            f"The {quantity} of {self._response_name} at each step given all the data: its median and 90% "
            f"interval from {len(states):,} posterior paths. Points are the "
            f"{'absolute ' * volatility}observations."
        )
        return [Exhibit("states", "Smoothed states", caption, table, "band", "step", self._response_name)]
