"""Series of 40 to 200 steps with a hidden AR(1) state, and diffusions observed 40 to 150 times."""

import math

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns

_LEVELS = {
    "poisson": (0, 7),
    "negative_binomial": (1, 6),
    "binomial": (-2, 2),
    "gaussian": (-15, 15),
    "volatility": (-10, 1),
}
"""The range of each family's intercept."""
_TRIALS = 10
_EULER_STEPS = 5


def _series(generator: np.random.Generator) -> Problem:
    unknowns, family = Unknowns(generator), pick(generator, *_LEVELS)
    length = round(log_uniform(generator, 40, 200))
    phi = unknowns.add("phi", pick(generator, -0.5, 0.3, 0.6, 0.8, 0.9, 0.97), "uniform(-1, 1)")
    sigma = unknowns.positive("sigma", log_uniform(generator, 0.4, 1.5) * math.sqrt(1 - phi**2))
    shocks = generator.normal(0, sigma, length)
    shocks[0] /= math.sqrt(1 - phi**2)
    predictor = unknowns.real("Intercept", generator.uniform(*_LEVELS[family])) + lfilter([1], [1, -phi], shocks)
    frame = pd.DataFrame({"x": generator.normal(size=length).round(2)})
    model = {"kind": "state_space", "family": family, "formula": pick(generator, "y ~ 1", "y ~ x"), "time": False}
    if model["formula"] == "y ~ x":
        predictor += unknowns.real("x", generator.uniform(-1, 1)) * frame["x"].to_numpy()
    match family:
        case "poisson":
            frame["y"] = generator.poisson(np.exp(predictor))
        case "negative_binomial":
            shape = unknowns.positive("shape", log_uniform(generator, 2, 30))
            frame["y"] = generator.negative_binomial(shape, shape / (shape + np.exp(predictor)))
        case "binomial":
            model["trials"] = "n"
            frame["n"] = _TRIALS
            frame["y"] = generator.binomial(_TRIALS, expit(predictor))
        case "gaussian":
            frame["y"] = generator.normal(predictor, unknowns.positive("obs_sigma", log_uniform(generator, 0.1, 1)))
        case "volatility":
            frame["y"] = generator.normal(0, np.exp(predictor / 2))
    return unknowns.problem(model, frame, family=family, phi=phi)


def _diffusion(generator: np.random.Generator) -> Problem:
    """By the model's own Euler steps. A path that leaves the process's range is drawn again with its truth."""
    while True:
        unknowns, process = Unknowns(generator), pick(generator, "ou", "cir", "ckls")
        power = 0.0 if process == "ou" else 0.5
        if process == "ckls":
            power = unknowns.add("gamma", generator.uniform(0.3, 1.5), "uniform(0, 2.5)")
        level = unknowns.positive("alpha", log_uniform(generator, 0.02, 20))
        speed = unknowns.positive("beta", log_uniform(generator, 0.03, 0.6))
        spread = level * generator.uniform(0.1, 0.4)
        sigma = unknowns.positive("sigma", spread * math.sqrt(2 * speed) / level**power)
        path = [level * log_uniform(generator, 0.5, 2)]
        for shock in generator.normal(0, _EULER_STEPS**-0.5, _EULER_STEPS * int(generator.integers(40, 151))):
            place = path[-1]
            path.append(place + speed * (level - place) / _EULER_STEPS + sigma * abs(place) ** power * shock)
        if process == "ou" or min(path) > 0:
            model = {"kind": "diffusion", "process": process, "M": _EULER_STEPS}
            return unknowns.problem(model, pd.DataFrame({"rate": path[::_EULER_STEPS]}), process=process)


KINDS = [Kind("hidden_ar1", "wide_priors", 35, _series), Kind("diffusion_path", "wide_priors", 20, _diffusion)]
