"""Users' `PanelModel`s: growth curves, responses to a dose, and a drug's concentration, in 6 to 16 subjects."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bpm_cli.arrays import Floats
from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns


class _Subjects:
    def __init__(self, generator: np.random.Generator) -> None:
        self.generator = generator
        self.unknowns = Unknowns(generator)
        self.count = int(generator.integers(6, 17))

    def varying(self, name: str, mean: float, sd: float, prior_sds: tuple[float, ...]) -> Floats:
        """A column with a value for each subject."""
        self.unknowns.real(name, mean, prior_sds)
        self.unknowns.positive(f"sd_subject__{name}", sd)
        return self.generator.normal(mean, sd, (self.count, 1))


def _logistic(subjects: _Subjects, generator: np.random.Generator) -> tuple[Floats, Floats]:
    x, height = np.linspace(0, 30, 7), log_uniform(generator, 10, 200)
    top = subjects.varying("top", height, height * generator.uniform(0.05, 0.3), (100, 300))
    middle = subjects.unknowns.real("middle", generator.uniform(6, 22), (10, 30))
    width = subjects.unknowns.positive("width", generator.uniform(1.5, 6))
    return x, top * expit((x - middle) / width)


def _emax(subjects: _Subjects, generator: np.random.Generator) -> tuple[Floats, Floats]:
    x = np.array([0.0, 1, 3, 10, 30, 100])
    base = subjects.varying("base", generator.uniform(0, 20), generator.uniform(1, 4), (20, 100))
    log_half = subjects.varying("log_half", generator.uniform(0.5, 3.5), generator.uniform(0.2, 0.8), (2, 3, 5))
    effect = subjects.unknowns.real("effect", pick(generator, -1, 1) * generator.uniform(10, 40), (20, 100))
    return x, base + effect * x / (x + np.exp(log_half))


def _dose(subjects: _Subjects, generator: np.random.Generator) -> tuple[Floats, Floats]:
    x, log_volume = np.array([0.5, 1, 2, 4, 8, 12, 24]), generator.uniform(1, 4)
    log_clearance = log_volume + generator.uniform(-3, -1)
    clearance = np.exp(subjects.varying("log_cl", log_clearance, generator.uniform(0.1, 0.5), (2, 3, 5)))
    volume = np.exp(subjects.varying("log_v", log_volume, generator.uniform(0.1, 0.4), (2, 3, 5)))
    elimination = clearance / volume
    absorption = elimination + subjects.unknowns.positive("excess", log_uniform(generator, 0.4, 2.5))
    height = 100 * absorption / (volume * (absorption - elimination))
    return x, height * (np.exp(-elimination * x) - np.exp(-absorption * x))


_CURVES = {"logistic": _logistic, "emax": _emax, "dose": _dose}


def _draw(generator: np.random.Generator) -> Problem:
    subjects, name = _Subjects(generator), pick(generator, *_CURVES)
    x, means = _CURVES[name](subjects, generator)
    sigma = subjects.unknowns.positive("sigma", means.std() * log_uniform(generator, 0.03, 0.4))
    columns = {
        "subject": np.repeat(np.arange(subjects.count), len(x)),
        "x": np.tile(x, subjects.count),
        "y": generator.normal(means, sigma).ravel(),
    }
    model = {"kind": "custom", "file": "curves.py", "name": name}
    return subjects.unknowns.problem(model, pd.DataFrame(columns), model_name=name)


KINDS = [Kind("panel_model", "wide_priors", 30, _draw)]
