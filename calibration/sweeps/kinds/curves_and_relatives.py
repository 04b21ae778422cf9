"""Smooths and known covariances under the default priors, with a discrete or a Gaussian response."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from calibration.sweeps.problem import Comparison, Fit, Kind, Problem, log_uniform, pick
from calibration.sweeps.references.dense import dense_log_likelihood, with_response
from calibration.sweeps.references.importance import Reference
from calibration.sweeps.references.quantiles import compare_quantiles
from calibration.trees import random_tree

_SMOOTHS = ("s(x)", "s(x, k = 20)", 's(x, bs = "cc")', "f + s(x, by = f, k = 6)", "s(x, z, k = 15)", "s(x) + (1 | g)")
_SIZES = (0.0, 0.3, 1.0, 2.0)
"""Of a curve, or of the species' effects."""


def _judge(family: str, roots: dict[str, Floats], fit: Fit, generator: np.random.Generator) -> Comparison:
    """`roots` has the rows' loadings for each sd of a group. A smooth's basis is the model's own."""
    model: Any = fit.model
    design, y = model.design, model.design.response
    smooths = [pair for pair in zip(model.mixed.terms, design.parts, strict=True) if pair[0].population_level]

    def log_likelihood(values: dict[str, float]) -> float:
        theta = np.array(list(values.values()))
        base = design.fixed @ theta[: len(design.fixed_names)]
        blocks = [part.random @ term.factor(theta) for term, part in smooths]
        columns = np.hstack([*blocks, *(values[name] * root for name, root in roots.items())])
        try:
            return dense_log_likelihood(family, y, base, columns, values.get("sigma"), generator)
        except np.linalg.LinAlgError:
            return -np.inf

    with np.errstate(all="ignore"):
        return compare_quantiles(fit, Reference(fit, log_likelihood, generator).stages())


def _smooth(generator: np.random.Generator) -> Problem:
    family, terms = pick(generator, "gaussian", "poisson", "bernoulli"), pick(generator, *_SMOOTHS)
    rows, size = round(log_uniform(generator, 40, 150)), pick(generator, *_SIZES)
    shares = generator.random(rows)
    x = pick(generator, shares, 2000 + 20 * shares, np.exp(4 * shares))
    frame = pd.DataFrame({"x": x, "z": generator.permutation(x), "g": np.arange(rows) % 8})
    frame["f"] = np.where(frame["g"] < 3, "a", "b")
    eta = size * np.sin(generator.uniform(2, 12) * shares)
    roots = {"sd_g__Intercept": np.eye(8)[frame["g"]]} if "| g" in terms else {}
    if roots:
        eta += generator.normal(0, pick(generator, *_SIZES), 8)[frame["g"]]
    model = {"kind": "panel", "formula": f"y ~ {terms}", "family": family}
    traits = {"family": family, "formula": model["formula"], "rows": rows, "sd": size}
    return Problem(model, with_response(frame, family, eta, generator), partial(_judge, family, roots), traits)


def _relatives(generator: np.random.Generator) -> Problem:
    family, file = pick(generator, "gaussian", "poisson", "bernoulli"), pick(generator, "tree", "matrix")
    species, visits = round(log_uniform(generator, 25, 60)), pick(generator, 1, 1, 3)
    tree, loadings = random_tree(species, generator)
    matrix, size = loadings @ loadings.T, pick(generator, *_SIZES)
    g = np.arange(species * visits) % species
    frame = pd.DataFrame({"g": g, "x": (loadings @ generator.normal(size=loadings.shape[1]))[g]})
    root = np.linalg.cholesky(matrix)[g]
    eta = 0.5 * frame["x"].to_numpy() + root @ generator.normal(0, size, species)
    formula, roots = f"y ~ x + (1 | gr(g, cov = {file}))", {"sd_g__Intercept": root}
    if visits > 1:
        formula += " + (1 | g)"
        roots = {"sd_gr_g__Intercept": root, "sd_g__Intercept": np.eye(species)[g]}
        eta += generator.normal(0, pick(generator, *_SIZES[:3]), species)[g]
    return Problem(
        {"kind": "panel", "formula": formula, "family": family},
        with_response(frame, family, eta, generator),
        partial(_judge, family, roots),
        {"family": family, "formula": formula, "groups": species, "rows": len(g), "sd": size},
        data2={file: tree if file == "tree" else pd.DataFrame(matrix).to_csv()},
    )


KINDS = [Kind("smooths", "structured", 40, _smooth), Kind("relatives", "structured", 30, _relatives)]
