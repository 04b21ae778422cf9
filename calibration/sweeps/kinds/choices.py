"""Mixed logits of 20 to 60 people, with one or two tastes that vary, and a taste for price that may be signed."""

import numpy as np
import pandas as pd

from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns


def _draw(generator: np.random.Generator) -> Problem:
    unknowns = Unknowns(generator)
    shape = (int(generator.integers(20, 61)), int(generator.integers(4, 9)), int(generator.integers(2, 5)))
    person, task, _ = np.indices(shape)
    varying = pick(generator, ["price"], ["quality"], ["price", "quality"])
    signed = generator.random() < 0.4
    frame = pd.DataFrame({"person": person.ravel(), "task": task.ravel()})
    utility = generator.gumbel(size=shape)
    for name in ("price", "quality", "brand"):
        is_log = signed and name == "price"
        taste = unknowns.real(name, generator.uniform(-1.5, 1.0 if is_log else 1.5), (2, 3) if is_log else (5, 10))
        if name in varying:
            sd = unknowns.positive(f"sd_person__{name}", log_uniform(generator, 0.3, 1.0 if is_log else 2.0))
            taste = generator.normal(taste, sd, shape[0])[person]
        values = generator.normal(size=shape).round(2)
        frame[name] = values.ravel()
        utility += values * (-np.exp(taste) if is_log else taste)
    frame["chosen"] = (utility == utility.max(axis=2, keepdims=True)).ravel().astype(int)
    formula = f"chosen ~ price + quality + brand + ({' + '.join(varying)} || person)"
    model = {"kind": "panel", "family": "choice", "formula": formula, "situation": "task"}
    if signed:
        model["negative"] = "price"
    return unknowns.problem(model, frame, varying="+".join(varying), signed=signed)


KINDS = [Kind("choices", "wide_priors", 25, _draw)]
