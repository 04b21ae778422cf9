"""Any model without its likelihood, so that a run samples the prior.

The estimate is always 1 and every proposal is a draw from the prior, so each is accepted and the draws are exact and
independent. The latent variables are drawn afterwards, given theta, by the model's own `prior_latents`.
"""

from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, RunError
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
_SECTIONS_OF_A_FIT = ("autocorrelation", "fitted", "innovations", "residuals", "states", "subjects")
"""These describe how a fit meets its data, which says nothing of a prior."""
_REWORDINGS = {
    "Posterior predictive": "Prior predictive",
    "the posterior": "the prior",
    "from the fit": "from the priors",
    "and the fit": "and what the priors predict",
    " of the same outbreak": "",
}
"""For the titles and captions of the others, which are written for a fit."""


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
        """With latent variables for some draws of each chain. One at which the model has no legal value is left out."""
        thetas = posterior.some(self._joint_count(posterior))
        with np.errstate(all="ignore"):
            latents = self._model.prior_latents(thetas, generator_for(self._seed, "prior latents"))
            prior = replace(posterior, latent_theta=thetas, latents=latents, is_prior=True)
            is_legal = self._model.legal_draws(prior)
        if not is_legal.any():
            raise RunError("The model has no legal value at any draw of the priors. Narrow them, or check the model.")
        if is_legal.all() and not self._model.latent_size:
            return replace(posterior, is_prior=True)
        return replace(prior, latent_theta=thetas[is_legal], latents=latents[is_legal])

    def _joint_count(self, posterior: Posterior) -> int:
        affordable = _MOST_LATENT_VALUES // max(self._model.latent_size, 1)
        wanted = min(max(affordable, _FEWEST_JOINT_DRAWS), _MOST_JOINT_DRAWS)
        return min(max(wanted // self._chains, 1) * self._chains, len(posterior.theta))

    def warnings(self, posterior: Posterior) -> list[str]:
        count, kept = self._joint_count(posterior), len(posterior.latents)
        if kept in (0, count):
            return []
        return [
            f"at {count - kept:,} of {count:,} draws from the priors the model has no legal value, as when a rate "
            "overflows or an sd comes to 0. Simulations and predictions leave those out."
        ]

    def report_sections(self, posterior: Posterior, generator: np.random.Generator) -> list[ReportSection]:
        """The model's own. A prior is not meant to fit the data, so no check fails."""
        with np.errstate(all="ignore"):
            sections = self._model.report_sections(posterior, generator)
        left_out = set(_SECTIONS_OF_A_FIT)
        if not any(each.name in ("simulations", "vpc") for each in sections):
            left_out.remove("fitted")  # With no path to fit, it is what the priors predict.
        return [
            replace(each, title=_of_the_prior(each.title), caption=_of_the_prior(each.caption), failure=None)
            for each in sections
            if each.name not in left_out
        ]


class _One(Estimator):
    def __call__(self, theta: Floats, u: Floats) -> float:
        return 0.0


def _of_the_prior(text: str) -> str:
    for old, new in _REWORDINGS.items():
        text = text.replace(old, new)
    return text
