"""What every mixed model offers after its fit, however its likelihood is estimated."""

import numpy as np

from bpm_cli.models.exhibits import Posterior
from bpm_cli.models.panel.mixed import Mixed
from bpm_cli.models.panel.predictions import predict_rows
from bpm_cli.models.prediction import Prediction, Predictive, Question


class AfterFit(Predictive):
    mixed: Mixed

    def predict(self, posterior: Posterior, question: Question, generator: np.random.Generator) -> Prediction:
        return predict_rows(self.mixed, posterior, question, generator)
