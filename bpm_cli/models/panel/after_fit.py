"""What every mixed model offers after its fit, however its likelihood is estimated."""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.models.exhibits import Posterior
from bpm_cli.models.panel.mixed import Mixed
from bpm_cli.models.panel.pointwise import log_likelihoods
from bpm_cli.models.panel.predictions import predict_rows
from bpm_cli.models.prediction import Labelled, Pointwise, Prediction, Predictive, Question


class AfterFit(Predictive, Pointwise):
    mixed: Mixed

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        return predict_rows(self.mixed, posterior, question, generator)

    def observed(self) -> Floats:
        return self.mixed.likelihood.response.y

    def places(self) -> Ints:
        return self.mixed.design.rows

    def densities(self) -> int:
        likelihood, rows = self.mixed.likelihood, self.mixed.likelihood.response
        if likelihood.family.support.whole:
            return 0
        is_chance = (rows.y == 0) & likelihood.models_zeros
        return int((~is_chance if rows.censoring is None else ~is_chance & (rows.censoring == 0)).sum())

    def total_weight(self) -> float:
        return float(np.broadcast_to(self.mixed.likelihood.response.weights, len(self.mixed.likelihood)).sum())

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
