"""Users' particle filters: yearly counts of a population that is steady, cycling or growing from few."""

import math

import numpy as np
import pandas as pd

from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns

_GROWTH = {
    "ricker": lambda size, rate, capacity: rate * (1 - size / capacity),
    "gompertz": lambda size, rate, capacity: -math.expm1(-rate) * math.log(capacity / size),
    "beverton_holt": lambda size, rate, capacity: math.log((1 + rate) / (1 + rate * size / capacity)),
}
"""The expected change in the log size in a year."""
_START_SD = 0.5


def _draw(generator: np.random.Generator) -> Problem:
    unknowns, name = Unknowns(generator), pick(generator, "ricker", *_GROWTH)
    rate = unknowns.positive("r", log_uniform(generator, 0.2, 2.6))
    capacity = unknowns.positive("K", log_uniform(generator, 15, 500))
    sigma = unknowns.positive("sigma", log_uniform(generator, 0.1, 0.5))
    first = round(math.log(capacity * pick(generator, 0.1, 0.5, 1)), 1)
    size, counts = generator.lognormal(first, _START_SD), []
    for _ in range(generator.integers(15, 36)):
        counts.append(generator.poisson(size))
        size *= generator.lognormal(_GROWTH[name](size, rate, capacity), sigma)
    model = {"kind": "custom", "file": "populations.py", "name": name}
    return unknowns.problem(model, pd.DataFrame({"counted": counts, "first": first}), model_name=name)


KINDS = [Kind("filter", "wide_priors", 40, _draw)]
