"""What every mixed model offers after its fit, however its likelihood is estimated."""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.models.regression.pointwise import log_likelihoods
from bpm_cli.models.regression.predictions import predict_rows
from bpm_cli.posterior.draws import Posterior
from bpm_cli.posterior.prediction import Labelled, Prediction, Predictive, Question
from bpm_cli.posterior.responses import ScoredRows


class AfterFit(Predictive, ScoredRows):
    mixed: Mixed

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        return predict_rows(self.mixed, posterior, question, generator)

    @property
    def scored(self) -> Likelihood:
        return self.mixed.likelihood

    def places(self) -> Ints:
        return self.mixed.design.rows

    def log_likelihoods(self, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
        return log_likelihoods(self.mixed, posterior, integrated)

    def latent_variables(self, latents: Floats) -> dict[str, Labelled]:
        parts, variables = self.mixed.design.parts, {}
        for name in dict.fromkeys(part.group_name for part in parts):
            own = [
                pair
                for pair in zip(parts, self.mixed.split_latents(latents), strict=True)
                if pair[0].group_name == name
            ]
            effects = [effect for part, _ in own for effect in part.random_names]
            values = np.concatenate([draws for _, draws in own], axis=1).swapaxes(1, 2)
            variables[f"r_{name}"] = Labelled(values, {name: own[0][0].group_labels, f"{name}__effect": effects})
        return variables
