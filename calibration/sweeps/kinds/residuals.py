"""Meta-analyses of 3 to 40 studies, and repeated measures with AR(1) or unstructured residuals, under wide priors."""

from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from calibration.residuals import moments, visits, with_response
from calibration.sweeps.problem import Comparison, Fit, Kind, Problem, log_uniform, pick
from calibration.sweeps.references.importance import Reference
from calibration.sweeps.references.quantiles import compare_quantiles
from calibration.sweeps.unknowns import Unknowns


def _judge(frame: pd.DataFrame, has_se: bool, fit: Fit, generator: np.random.Generator) -> Comparison:
    columns = {name: frame[name].to_numpy() for name in frame}

    def log_likelihood(values: dict[str, float]) -> float:
        try:
            mean, factor = moments(columns, values, has_se)
        except np.linalg.LinAlgError:
            return -np.inf
        scores = solve_triangular(factor, columns["y"] - mean, lower=True, check_finite=False)
        return float(-scores @ scores / 2 - np.log(factor.diagonal()).sum())

    with np.errstate(all="ignore"):
        return compare_quantiles(fit, Reference(fit, log_likelihood, generator).stages())


def _draw(generator: np.random.Generator) -> Problem:
    unknowns = Unknowns(generator)
    structure = pick(generator, "se", "ar", "ar", "unstr", "unstr")
    has_se = structure == "se" or generator.random() < 0.2
    terms = ["x"]
    for name in ("Intercept", "x"):
        unknowns.real(name, generator.normal(0, 2))
    if structure == "se":
        frame = visits(round(log_uniform(generator, 3, 40)), [1], 0.0, generator)
        frame["s"] = frame["s"] ** pick(generator, 1, 3)
    else:
        terms.append(f"{structure}(time = t, gr = g)")
        unknowns.positive("sigma", log_uniform(generator, 0.3, 3))
    if structure == "ar":
        times = pick(generator, 1, 1, 7) * np.arange(round(log_uniform(generator, 3, 15)))
        frame = visits(round(log_uniform(generator, 3, 10)), times.tolist(), pick(generator, 0.0, 0.3), generator)
        unknowns.add("ar[1]", pick(generator, -0.8, 0.0, 0.5, 0.9, 0.98), "uniform(-1, 1)")
    if structure == "unstr":
        size = int(generator.integers(2, 5))
        frame = visits(round(log_uniform(generator, 10, 35)), list(range(size)), pick(generator, 0.0, 0.3), generator)
        matrix = np.corrcoef(
            generator.normal(size=(size, size + 4)) + pick(generator, 0, 1, 3) * np.arange(size + 4) / 3
        )
        for first, second in combinations(range(size), 2):
            unknowns.add(f"cortime__{first}__{second}", matrix[first, second], "lkj(1)")
    if structure == "se" or (structure == "ar" and generator.random() < 0.6):
        terms.append("(1 | g)")
        unknowns.positive("sd_g__Intercept", log_uniform(generator, 0.1, 3))
    if structure == "ar" and generator.random() < 0.3:
        terms.append("(1 | t)")
        unknowns.positive("sd_t__Intercept", log_uniform(generator, 0.1, 3))
    response = "y"
    if has_se:
        response = "y | se(s)" if structure == "se" else "y | se(s, sigma = TRUE)"
    formula = f"{response} ~ {' + '.join(terms)}"
    frame = with_response(frame, unknowns.truth, has_se, generator)
    problem = unknowns.problem({"kind": "panel", "formula": formula}, frame, formula=formula)
    return replace(problem, judge=partial(_judge, frame, has_se))


KINDS = [Kind("residuals", "structured", 40, _draw)]
