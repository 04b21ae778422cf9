"""Effects on a map, and autoregressions on the predictor, under the default priors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from calibration.maps import area_root, field_root, random_map, state_root
from calibration.sweeps.problem import Comparison, Fit, Kind, Problem, log_uniform, pick
from calibration.sweeps.references.dense import dense_log_likelihood, with_response
from calibration.sweeps.references.importance import Reference
from calibration.sweeps.references.quantiles import compare_quantiles

_SDS = (0.01, 0.3, 0.6, 1.0, 1.5)
_SHARES = (0.02, 0.5, 0.98)
_CORRELATIONS = (-0.6, 0.0, 0.5, 0.8, 0.95)

Root = Callable[[dict[str, float]], Floats]
"""From the parameters to a root of the covariance of what the terms add to each row."""


def _judge(family: str, root: Root, fit: Fit, generator: np.random.Generator) -> Comparison:
    model: Any = fit.model
    design = model.design

    def log_likelihood(values: dict[str, float]) -> float:
        base = design.fixed @ np.array([values[name] for name in design.fixed_names])
        try:
            return dense_log_likelihood(family, design.response, base, root(values), values.get("sigma"), generator)
        except np.linalg.LinAlgError:
            return -np.inf

    with np.errstate(all="ignore"):
        return compare_quantiles(fit, Reference(fit, log_likelihood, generator).stages())


def _problem(
    family: str, term: str, frame: pd.DataFrame, root: Root, truth: dict[str, float], generator: np.random.Generator
) -> Problem:
    frame = frame.assign(x=generator.normal(size=len(frame)))
    columns = root(truth)
    eta = 0.3 * frame["x"].to_numpy() + columns @ generator.standard_normal(columns.shape[1])
    model = {"kind": "panel", "formula": f"y ~ x + {term}", "family": family}
    traits = {"family": family, "formula": model["formula"], "rows": len(frame)}
    traits |= {name: f"{value:.2g}" for name, value in truth.items()}
    frame = with_response(frame, family, eta, generator)
    return Problem(model, frame, partial(_judge, family, root), traits, truth=truth)


def _map(generator: np.random.Generator) -> Problem:
    family, kind = pick(generator, "poisson", "poisson", "bernoulli", "gaussian"), pick(generator, "bym2", "icar")
    count = round(log_uniform(generator, 25, 60))
    adjacent = random_map(count, pick(generator, 2, 4), generator)
    field = field_root(adjacent, scaled=kind == "bym2")
    area = np.repeat(np.arange(2, count), 4 if family == "bernoulli" else pick(generator, 1, 1, 3))
    truth = {"sdcar": pick(generator, *_SDS)}
    if kind == "bym2":
        truth["rhocar"] = pick(generator, *_SHARES)
    term, frame = f"car(W, gr = area, type = '{kind}')", pd.DataFrame({"area": area})
    problem = _problem(family, term, frame, lambda values: area_root(field, values)[area], truth, generator)
    problem.data2["W"] = pd.DataFrame(adjacent.astype(int)).to_csv()
    return problem


def _states(generator: np.random.Generator) -> Problem:
    """The rows are four fifths of some series' steps."""
    count, rows = pick(generator, 1, 4, 12), round(log_uniform(generator, 40, 80))
    steps = np.sort(generator.choice(5 * rows // 4, rows, replace=False))
    series, times = steps % count, steps // count
    correlation = pick(generator, *_CORRELATIONS)
    truth = {"ar[1]": correlation, "sderr": pick(generator, *_SDS) * np.sqrt(1 - correlation**2)}
    frame = pd.DataFrame({"g": series, "t": times})
    return _problem("poisson", "ar(time = t, gr = g)", frame, partial(state_root, series, times), truth, generator)


KINDS = [Kind("maps", "structured", 40, _map), Kind("states", "structured", 30, _states)]
