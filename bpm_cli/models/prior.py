"""Any model without its likelihood, so that a run samples the prior.

The estimate is always 1 and every proposal is a draw from the prior, so each is accepted and the draws are exact and
independent. The latent variables are drawn afterwards, given theta, by the model's own `prior_latents`.
"""

from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.models.base import Estimator, Model, Request
from bpm_cli.posterior.draws import Posterior
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.sections import ReportSection

_MOST_JOINT_DRAWS = 1600
"""As many as four chains of a fit keep."""
_FEWEST_JOINT_DRAWS = 200
_MOST_LATENT_VALUES = 2_000_000
"""Draws times latent variables, beyond which there are fewer draws."""
_MOST_NAMED = 8
"""Improper priors that a refusal names."""
_SECTIONS_OF_A_FIT = ("autocorrelation", "fitted", "innovations", "residuals", "states")
"""These describe how a fit meets its data, which says nothing of a prior."""


class PriorModel(Model):
    def __init__(self, model: Model, seed: int, chains: int) -> None:
        self.space = model.reported_space
        self.description = model.description
        self._model = model
        self._seed = seed
        self._chains = chains
        if improper := self.space.improper():
            listed = ", ".join(f"{name} ~ {self.space.priors[name]}" for name in improper[:_MOST_NAMED])
            raise InputError(
                f"prior_only: an improper prior has no draws, and the model has {listed}. Give a proper one, as "
                f"with --set 'priors.{improper[0]}=normal(0, 10)'."
            )

    def layout(self, request: Request) -> Layout:
        return Layout.even(1, 1)

    def estimator(self, layout: Layout) -> Estimator:
        return _One(layout)

    def reported(self, thetas: Floats) -> Floats:
        return self._model.reported(thetas)

    def completed(self, posterior: Posterior) -> Posterior:
        """With latent variables for some draws of each chain. A draw for which the model has none is left out."""
        prior = replace(posterior, is_prior=True)
        if not (size := self._model.latent_size):
            return prior
        wanted = int(np.clip(_MOST_LATENT_VALUES // size, _FEWEST_JOINT_DRAWS, _MOST_JOINT_DRAWS))
        count = min(max(wanted // self._chains, 1) * self._chains, len(prior.theta))
        thetas = prior.some(count)
        with np.errstate(all="ignore"):
            latents = self._model.prior_latents(thetas, generator_for(self._seed, "prior latents"))
        is_legal = np.isfinite(latents).all(axis=1)
        return replace(prior, latent_theta=thetas[is_legal], latents=latents[is_legal])

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        """The model's own. A prior is not meant to fit the data, so no check fails."""
        with np.errstate(all="ignore"):
            sections = self._model.report_sections(posterior, generator)
        return [
            replace(each, title=_of_the_prior(each.title), caption=_of_the_prior(each.caption), failure=None)
            for each in sections
            if each.name not in _SECTIONS_OF_A_FIT
        ]


class _One(Estimator):
    def __call__(self, theta: Floats, u: Floats) -> float:
        return 0.0


def _of_the_prior(text: str) -> str:
    return text.replace("Posterior predictive", "Prior predictive").replace("the posterior", "the prior")
