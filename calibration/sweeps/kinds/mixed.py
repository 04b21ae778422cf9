"""Awkward mixed models of every family, under the default priors, whose effects quadrature can integrate out."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli import InputError
from bpm_cli.arrays import Floats
from bpm_cli.families.base import Auxiliary, Family
from bpm_cli.families.registry import FAMILIES, parse_family
from bpm_cli.workflow.prepare import prepare
from calibration.sweeps.problem import Comparison, Fit, Kind, Problem, log_uniform
from calibration.sweeps.references.importance import Reference
from calibration.sweeps.references.quadrature import log_likelihood
from calibration.sweeps.references.quantiles import compare_quantiles

_STRUCTURES = {
    "(1 | g)": (0.72, 500),
    "(1 + x | g)": (0.14, 30),
    "(1 + x || g)": (0.04, 30),
    "(1 | g) + (1 | h)": (0.05, 14),
    "(1 | g / h)": (0.05, 14),
}
"""Each one's share of the sweep and its most groups, which is what the reference can afford. The last two are
Gaussian, since only then can their effects be integrated out."""
_COMMON = ("bernoulli", "poisson", "gaussian", "binomial")
"""Half of the problems have one of these families, and the other half any family."""
_SDS = (0.0, 0.1, 0.3, 0.6, 1.0, 1.5, 2.5, 5.0)
_COVARIATES = ("normal", "year", "skewed", "collinear", "rare", "between")
_THRESHOLDS = np.array([-1.0, 0.2, 1.5])
_DISPERSIONS = {"sigma": (0.3, 2.0), "shape": (0.7, 10.0), "phi": (0.7, 10.0)}


def _accepted(generator: np.random.Generator) -> Problem:
    """Data that `bpm` refuses, such as a response of zeros alone, are drawn again."""
    while True:
        problem = _draw(generator)
        with suppress(InputError):
            prepare(problem.config(seed=0), problem.frame)
            return problem


def _judge(model: dict[str, Any], frame: pd.DataFrame, fit: Fit, generator: np.random.Generator) -> Comparison:
    with np.errstate(all="ignore"):
        return compare_quantiles(fit, Reference(fit, log_likelihood(model, frame), generator).stages())


def _draw(generator: np.random.Generator) -> Problem:
    structure = str(generator.choice(list(_STRUCTURES), p=[share for share, _ in _STRUCTURES.values()]))
    family = parse_family("gaussian") if "h" in structure else _family(generator)
    groups, rows = round(log_uniform(generator, 3, _STRUCTURES[structure][1])), int(generator.integers(2, 9))
    rows = min(rows, 3) if groups > 100 else max(rows, 4) if structure != "(1 | g)" else rows
    g = np.repeat(np.arange(groups), generator.integers(max(rows // 2, 1), rows + rows // 2 + 1, groups))
    covariate, sd = str(generator.choice(_COVARIATES)), float(generator.choice(_SDS))
    frame = pd.DataFrame({"g": g, "h": generator.integers(4, size=len(g)), **_covariates(covariate, g, generator)})
    frame["x"] += generator.normal(size=len(g)) if "x" in structure and covariate == "between" else 0.0
    x = ((frame["x"] - frame["x"].mean()) / (frame["x"].std() or 1.0)).to_numpy()
    rare = family.support.whole and not family.thresholds and generator.random() < 0.3
    eta = (-3.0 if rare else 0.3) + generator.normal(0, 0.5) * x + generator.normal(0, sd, groups)[g]
    other_sd = generator.choice(_SDS[:5])
    if "x" in structure:
        eta += generator.normal(0, other_sd, groups)[g] * x
    if "h" in structure:
        eta += generator.normal(0, other_sd, 4 * groups)[frame["h"] + 4 * g * ("/" in structure)]
    model = {"kind": "panel", "formula": f"y ~ x{' + w' * ('w' in frame)} + {structure}", "family": str(family)}
    trials: Any = 1.0
    if family.takes_trials and family.name != "bernoulli":
        frame["n"] = trials = generator.integers(2, 20, len(g)).astype(float)
        model["trials"] = "n"
    frame["y"] = _response(family, eta, trials, generator)
    traits = {"groups": groups, "rows": len(g), "sd": sd, "covariate": covariate, "rare": rare}
    return Problem(
        model, frame, partial(_judge, model, frame), {"family": model["family"], "formula": model["formula"], **traits}
    )


def _family(generator: np.random.Generator) -> Family:
    names = _COMMON if generator.random() < 0.5 else [name for name in FAMILIES if not parse_family(name).series_only]
    family = parse_family(str(generator.choice(names)))
    link = family.link if generator.random() < 0.75 else generator.choice(family.links)
    return parse_family(f"{family.name}({link})")


def _covariates(kind: str, g: Any, generator: np.random.Generator) -> dict[str, Floats]:
    normal = generator.normal(size=len(g))
    match kind:
        case "year":
            return {"x": 2010.0 + np.arange(len(g)) - np.searchsorted(g, g)}
        case "skewed":
            return {"x": 100 * np.exp(1.2 * normal)}
        case "collinear":
            return {"x": 50 + 10 * normal, "w": normal + 0.1 * generator.normal(size=len(g))}
        case "rare":
            return {"x": (normal > np.quantile(normal, 0.85)).astype(float)}
        case "between":
            return {"x": 3 + normal[g]}
    return {"x": normal}


def _response(family: Family, eta: Floats, trials: Any, generator: np.random.Generator) -> Floats:
    if family.thresholds:
        family, own = replace(family, levels=(1.0, 2.0, 3.0, 4.0)), Auxiliary(trials, 1.0, _THRESHOLDS)
    else:
        others = family.parameters(np.array([1.0, 2.0]), 1.0)[family.dispersion is not None :]
        dispersion = log_uniform(generator, *_DISPERSIONS[family.dispersion]) if family.dispersion else 1.0
        own = Auxiliary(trials, dispersion, np.array([each.start for each in others], float))
    with np.errstate(all="ignore"):
        return family.draw(eta, own, generator)


KINDS = [Kind("glmm", "mixed", 300, _accepted, stream="sweep")]
