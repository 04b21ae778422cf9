"""Smooths and known covariances under the default priors, with a discrete or a Gaussian response.

The reference integrates all effects as one dense vector: in closed form, or else by importance sampling about its mode.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import expit, logsumexp

from bpm_cli.arrays import Floats
from calibration.sweeps.problem import Comparison, Fit, Kind, Problem, log_uniform, pick
from calibration.sweeps.references.importance import Reference
from calibration.sweeps.references.quantiles import compare_quantiles
from calibration.trees import random_tree

_SMOOTHS = ("s(x)", "s(x, k = 20)", 's(x, bs = "cc")', "f + s(x, by = f, k = 6)", "s(x, z, k = 15)", "s(x) + (1 | g)")
_SIZES = (0.0, 0.3, 1.0, 2.0)
"""Of a curve, or of the species' effects."""
_NEWTON_STEPS = 30
_DRAWS = 48
"""For one estimate. It is unbiased, so its noise only lowers the reference's ESS."""
_LEAST_EVENTS = 8
"""Data with fewer rows that differ from the commonest are drawn again."""


def _expansion(family: str, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """The log likelihood but for a constant, and each row's slope and curvature."""
    if family == "poisson":
        means = np.exp(eta)
        return (y * eta - means).sum(axis=-1), y - means, means
    chances = expit(eta)
    return (y * eta - np.logaddexp(0, eta)).sum(axis=-1), y - chances, chances * (1 - chances)


def _integrated(family: str, y: Floats, base: Floats, columns: Floats, generator: np.random.Generator) -> float:
    """Over standard normal multipliers of the columns."""
    identity, mode = np.eye(columns.shape[1]), np.zeros(columns.shape[1])
    for _ in range(_NEWTON_STEPS):
        _, slopes, curvatures = _expansion(family, y, base + columns @ mode)
        precision = identity + columns.T * curvatures @ columns
        step = np.linalg.solve(precision, slopes @ columns - mode)
        longest = np.abs(columns @ step).max()
        mode += step / max(longest / 2, 1)
        if not longest > 0.05:
            break
    factor = np.linalg.cholesky(precision)
    normals = generator.standard_normal((_DRAWS // 2, len(mode)))
    normals = np.r_[normals, -normals]
    draws = mode + solve_triangular(factor.T, normals.T, check_finite=False).T
    logs = _expansion(family, y, base + draws @ columns.T)[0] + (normals**2 - draws**2).sum(axis=1) / 2
    return float(logsumexp(logs) - np.log(factor.diagonal()).sum())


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
            if family != "gaussian":
                return _integrated(family, y, base, columns, generator)
            factor = np.linalg.cholesky(columns @ columns.T + values["sigma"] ** 2 * np.eye(len(y)))
        except np.linalg.LinAlgError:
            return -np.inf
        white = solve_triangular(factor, y - base, lower=True, check_finite=False)
        return float(-white @ white / 2 - np.log(factor.diagonal()).sum())

    with np.errstate(all="ignore"):
        return compare_quantiles(fit, Reference(fit, log_likelihood, generator).stages())


def _with_response(frame: pd.DataFrame, family: str, eta: Floats, generator: np.random.Generator) -> pd.DataFrame:
    if family == "gaussian":
        return frame.assign(y=generator.normal(eta, log_uniform(generator, 0.1, 2)))
    while True:
        shifted = eta - eta.mean() + generator.uniform(-1, 1)
        y = generator.poisson(np.exp(shifted)) if family == "poisson" else generator.binomial(1, expit(shifted))
        if len(y) - np.bincount(y).max() >= _LEAST_EVENTS:
            return frame.assign(y=y)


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
    return Problem(model, _with_response(frame, family, eta, generator), partial(_judge, family, roots), traits)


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
        _with_response(frame, family, eta, generator),
        partial(_judge, family, roots),
        {"family": family, "formula": formula, "groups": species, "rows": len(g), "sd": size},
        data2={file: tree if file == "tree" else pd.DataFrame(matrix).to_csv()},
    )


KINDS = [Kind("smooths", "structured", 40, _smooth), Kind("relatives", "structured", 30, _relatives)]
