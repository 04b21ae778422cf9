"""The state space model: predictor = covariates @ coefficients + offset + x, with x a stationary AR(1)."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Self, cast

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import ConditionalLikelihood, Likelihood
from bpm_cli.files.series import Timeline
from bpm_cli.integrate.chain.density import ChainDensity, Sampler
from bpm_cli.integrate.chain.integrator import ChainIntegrator
from bpm_cli.integrate.chain.smoother import MEAN
from bpm_cli.integrate.particles.forwards import run_forwards
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.models.capabilities import Guide, Preferences
from bpm_cli.models.filtering import FilterEstimator
from bpm_cli.models.integrated import IntegratedModel
from bpm_cli.models.state_space.autoregression import Autoregression, ObservedAutoregression, filter_layout, innovations
from bpm_cli.models.state_space.forecasts import predict_ahead
from bpm_cli.models.state_space.pointwise import integrated_densities
from bpm_cli.models.state_space.series import Series
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.paths import Innovations, Labels, simulated_afresh, some_draws
from bpm_cli.posterior.prediction import Labelled, Prediction, Question
from bpm_cli.posterior.predictions import RegressionFit
from bpm_cli.posterior.responses import each_draw, one_copy
from bpm_cli.randomness.layout import Layout
from bpm_cli.sections import ReportSection, describe
from bpm_cli.terms.regression import Regression
from bpm_cli.terms.state import State

Method = Literal["fitted", "laplace", "particle_filter"]

_JUMP = 6.0
"""An innovation of this many sds is one that the model cannot account for, nor any particle reach."""
_LARGEST = 1e150  # Its square can still be held.
_FILTER_STEP_WORK = 80
"""The nanoseconds of one step of a filter, beside those of the family."""
_PARTICLE_WORK = 8
"""And of each of its particles."""


class StateSpaceModel(IntegratedModel, RegressionFit):
    integrator: ChainIntegrator
    unit = "time step"
    forecasts = True

    def __init__(
        self, regression: Regression, series: Series, method: Method, line: Timeline, covariance: Floats
    ) -> None:
        """The regression's one term is the `State`."""
        self.regression = replace(regression.without_rows(), likelihood=series.likelihood)
        self.space = regression.space
        self.series = series
        self.method = method
        self._covariance = covariance
        self._state = cast(State, regression.terms[0])
        self._response_name = regression.design.response_name
        self._grid = self._state.grid
        self._places = [line.table.where(row) for row in range(len(line.table))]
        density, start = self._rough_density(fitted=method != "laplace"), self._rough_density(fitted=True)
        self.integrator = ChainIntegrator(series.at, density, start, series.likelihood.cost)
        self.latent_size = len(series)
        self.preferences = Preferences(least_samples=2 if method == "particle_filter" else 1)
        missing = int((~series.observed).sum())
        self.description = (
            f"{series.likelihood.title} state space model of {self._response_name}: "
            f"{len(series):,} time steps{f', {missing:,} of them unobserved' if missing else ''}"
        )

    def _rough_density(self, fitted: bool) -> ChainDensity:
        return ChainDensity.rough(self.series.likelihood, self.series.observed, self.series.rough_predictor(), fitted)

    def _where(self, step: int) -> str:
        return self._places[np.searchsorted(self._grid.steps, step)]

    def layout(self, request: Request) -> Layout:
        if self.method == "particle_filter":
            return filter_layout(len(self.series), request.samples)
        return super().layout(request)

    def estimator(self, layout: Layout) -> Estimator:
        if self.method == "particle_filter":
            return FilterEstimator(ObservedAutoregression(layout, self.series))
        return super().estimator(layout)

    def work(self, layout: Layout) -> float:
        if self.method != "particle_filter":
            return super().work(layout)
        cost = self.series.likelihood.cost
        steps = len(self.series) * (_FILTER_STEP_WORK + 2 * cost)
        return 6000.0 + steps + layout.cell_count * (_PARTICLE_WORK + cost / 2)

    def scratch_bytes(self, layout: Layout) -> float:
        """A filter keeps every particle and ancestor of the last path that it drew, and its u."""
        return super().scratch_bytes(layout) + (24.0 * layout.cell_count if self.method == "particle_filter" else 0)

    def guide(self) -> Guide:
        return Guide.of(self.integrator.approximation(), covariance=self._covariance)

    def stand_in(self) -> Model:
        if self.method != "particle_filter":
            return self
        sampled = copy.copy(self)
        sampled.method, sampled.preferences = "fitted", Preferences()
        return sampled

    def centred_at(self, theta: Floats, outlying: Sequence[Floats] = ()) -> Self:
        centred = super().centred_at(theta, outlying)
        if self.method == "particle_filter":
            means = Sampler(centred.integrator.density).settled(self.series.at(theta))[MEAN]
            if jump := self._largest_jump(theta[np.newaxis], means[np.newaxis]):
                raise InputError(
                    f"{jump} No particle of a bootstrap filter would land there. Correct the value, leave "
                    "its cell empty, or use model.estimator: importance."
                )
        return centred

    def _largest_jump(self, thetas: Floats, states: Floats) -> str:
        """A sentence on the step whose state these draws move implausibly far, if there is one."""
        phi, sigma = np.hsplit(thetas[:, self.series.term_count :][:, :2], 2)
        sizes = np.abs(innovations(phi, sigma, states).mean(axis=0))
        step = int(sizes.argmax())
        if sizes[step] < _JUMP:
            return ""
        # The way back from a lone outlier is as steep as the way there, so blame the farther state.
        if step and abs(states[:, step - 1].mean()) > abs(states[:, step].mean()) and sizes[step - 1] > 3:
            step -= 1
        return (
            f"{self._where(step)}: to explain {self._response_name} = {self.series.values[step]:,.10g} "
            f"the state must jump by {sizes.max():.0f} standard deviations."
        )

    @property
    def _labels(self) -> Labels:
        return {self._grid.name: self._grid.labels(np.arange(len(self.series)))}

    def innovations(self, posterior: Posterior) -> Innovations:
        picked = some_draws(len(posterior.latents), len(self.series))
        phi, sigma = np.hsplit(posterior.latent_theta[picked, self.series.term_count :][:, :2], 2)
        scores = innovations(phi, sigma, posterior.latents[picked])
        return Innovations(scores[np.newaxis], ["the state"], self._labels, self._where)

    def warnings(self, posterior: Posterior) -> list[str]:
        found = list(self.regression.cautions)
        if not len(posterior.latents):
            return found
        if jump := self._largest_jump(posterior.latent_theta, posterior.latents):
            found.append(f"{jump} That one value inflates sigma. If it is an error, correct it or empty its cell.")
        advice = "Look there for a trend, a season or a break that the formula lacks, and check the prior of sigma."
        return found + self.innovations(posterior).warnings(advice)

    def _afresh(self, posterior: Posterior, generator: np.random.Generator) -> ReportSection:
        series, name = self.series, self._response_name
        thetas = posterior.theta[some_draws(len(posterior.theta), len(series))]
        system = Autoregression(filter_layout(len(series), 1))
        (states,) = run_forwards(system, thetas[:, series.term_count :], np.arange(len(thetas)), generator)
        predictors, auxiliaries = series.levels(thetas) + states, thetas[:, self.regression.auxiliary]
        with np.errstate(over="ignore"):
            draw = partial(ConditionalLikelihood.draw, generator=generator)
            simulated = each_draw(series.likelihood, predictors, auxiliaries, draw).clip(-_LARGEST, _LARGEST)
        return simulated_afresh(self._labels, {name: simulated}, {name: series.values})

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        if question.ahead:
            return predict_ahead(self.regression, self._state, posterior, question, generator)
        return super().predict(posterior, question, generator)

    @property
    def _observed_steps(self) -> Ints:
        """In the order of the user's table, as any other model of the same rows has them."""
        return self._state.steps[self.series.observed[self._state.steps]]

    @property
    def scored(self) -> Likelihood:
        return self.series.likelihood.take(self._observed_steps)

    def places(self) -> Ints:
        return np.flatnonzero(self.series.observed[self._state.steps])

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        return {"states": Labelled(latents, {"time": self._state.levels})}

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        series, steps = self.series, self._observed_steps
        single = one_copy(series.likelihood)
        densities = []
        for theta, states in zip(*posterior.joint(), strict=True):
            level, auxiliary = series.levels(theta[np.newaxis])[0], theta[self.regression.auxiliary]
            if integrated:
                precision = self._state.precision(theta)
                whole = integrated_densities(series.likelihood.at(auxiliary), level, states, precision)
            else:
                whole = single.at(auxiliary).pointwise(level + states)
            densities.append(whole[steps])
        yield np.arange(len(steps)), np.array(densities)

    def prior_latents(self, thetas: Floats, generator: np.random.Generator) -> Floats:
        return self.regression.prior_latents(thetas, generator)

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        if not len(posterior.latents):
            return []
        series, thetas, states = self.series, posterior.latent_theta, posterior.latents
        predictors = series.levels(thetas) + states
        with np.errstate(over="ignore"):
            signals = series.likelihood.family.sd(predictors)
        volatility = signals is not None
        if signals is None:
            auxiliaries = thetas[:, self.regression.auxiliary]
            signals = each_draw(series.likelihood, predictors, auxiliaries, ConditionalLikelihood.mean)
        signals = np.minimum(signals, _LARGEST)
        table = pd.DataFrame(
            {
                "step": np.arange(1, len(series) + 1),
                "observed": np.abs(series.values) if volatility else series.values,
                **describe(signals),
                **{f"state_{name}": values for name, values in describe(states).items()},
            }
        )
        if self._grid.name not in table:
            table[self._grid.name] = self._grid.labels(np.arange(len(series)))
        quantity = "standard deviation" if volatility else "mean"
        points = "absolute observations" if volatility else "observations"
        caption = (
            f"The {quantity} of {self._response_name} at each step given all the data: its median and 90% "
            f"interval from {len(states):,} posterior paths. Points are the {points}."
        )
        smoothed = ReportSection("states", "Smoothed states", caption, table, "band", "step", self._response_name)
        return [smoothed, self._afresh(posterior, generator), self.innovations(posterior).section()]
