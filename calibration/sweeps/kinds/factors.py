"""Small mixed models with several factors, random slopes, a discrete response, and sds up to 5."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from bpm_cli.arrays import Floats
from calibration.sweeps.problem import Comparison, Fit, Kind, Problem, log_uniform, pick
from calibration.sweeps.references.long_runs import Factor, MixedModel, stages
from calibration.sweeps.references.quantiles import compare_quantiles

_FAMILIES = ("bernoulli", "bernoulli", "bernoulli", "binomial", "poisson", "negative_binomial")
_MAIN_SDS = (0.3, 1.0, 1.5, 2.5, 3.5, 5.0, 5.0)
"""Of the intercept of g, the factor with the most levels."""
_OTHER_SDS = (0.0, 0.3, 0.6, 1.0, 1.5, 2.5, 5.0)
_LARGEST_COUNT = 300
"""Larger counts pin the effects so tightly that the reference becomes slow."""
_LEAST_EVENTS = 5
"""Data with a larger count, or with fewer rows that differ from the commonest, are drawn again."""


def _factors(generator: np.random.Generator) -> tuple[Factor, ...]:
    g, h = (Factor(name, slope=True, correlated=bool(generator.random() < 0.7)) for name in "gh")
    return pick(
        generator,
        (g, Factor("h")),
        (g, Factor("h")),
        (g, Factor("h")),
        (g, h),
        (Factor("g"), h),
        (g, Factor("h"), Factor("k")),
    )


def _design(generator: np.random.Generator, nested: bool) -> pd.DataFrame:
    """The levels of g are nested in those of h or crossed with them, and k is crossed with both."""
    levels, visits = round(log_uniform(generator, 8, 40)), int(generator.integers(3, 8))
    g = np.repeat(np.arange(levels), generator.integers(visits - 1, visits + 2, levels))
    visit = np.arange(len(g)) - np.searchsorted(g, g)
    h = (g if nested else generator.permutation(len(g))) % generator.integers(3, min(levels // 2, 10) + 1)
    x = pick(generator, (visit - (visits - 1) / 2) / 2, visit / 4, generator.normal(size=len(g)).round(2), visit % 2)
    w = generator.permutation(levels)[g] % 2
    return pd.DataFrame({"g": g, "h": h, "k": generator.permutation(len(g)) % 5, "x": x, "w": w})


def _response(family: str, predictor: Floats, trials: Floats, generator: np.random.Generator) -> Floats:
    mean = np.exp(np.minimum(predictor, 20))
    match family:
        case "bernoulli":
            return generator.binomial(1, expit(predictor))
        case "binomial":
            return generator.binomial(trials, expit(predictor))
        case "poisson":
            return generator.poisson(mean)
    shape = log_uniform(generator, 1, 10)
    return generator.poisson(mean * generator.gamma(shape, 1 / shape, len(mean)))


def simulate(
    generator: np.random.Generator, nested: bool, family: str, factors: tuple[Factor, ...]
) -> tuple[MixedModel, pd.DataFrame, dict[str, float]]:
    """A model, its data and the true sds."""
    model = MixedModel(family, pick(generator, ("x",), ("x", "w")), factors)
    model = replace(model, coefficient_sd=pick(generator, 2.5, 5, 10), lkj=pick(generator, 1, 1, 2))
    model = replace(model, sd_freedom=pick(generator, 3, 3, 30), sd_scale=pick(generator, 2.5, 2.5, 5))
    main_sd = pick(generator, *_MAIN_SDS)
    while True:
        frame, sds = _design(generator, nested), {}
        frame["n"] = generator.integers(2, 11, len(frame))
        covariates = frame[list(model.covariates)].to_numpy(float)
        predictor = generator.uniform(-3, 1) + covariates @ generator.normal(size=len(model.covariates))
        for factor in factors:
            levels = frame[factor.name].to_numpy()
            first, second = generator.normal(size=(2, levels.max() + 1))
            sd = main_sd if factor.name == "g" else pick(generator, *_OTHER_SDS)
            sds[f"sd_{factor.name}__Intercept"] = sd
            predictor += sd * first[levels]
            if factor.slope:
                sd = pick(generator, *_OTHER_SDS)
                sds[f"sd_{factor.name}__x"] = sd
                correlation = generator.uniform(-0.8, 0.8) if factor.correlated else 0.0
                slopes = sd * (correlation * first + np.sqrt(1 - correlation**2) * second)
                predictor += slopes[levels] * frame["x"].to_numpy()
        frame["y"] = _response(model.family, predictor, frame["n"].to_numpy(), generator)
        if frame["y"].max() <= _LARGEST_COUNT and len(frame) - frame["y"].value_counts().max() >= _LEAST_EVENTS:
            return model, frame, sds


def _judge(model: MixedModel, frame: pd.DataFrame, fit: Fit, _: np.random.Generator) -> Comparison:
    return compare_quantiles(fit, stages(model, frame))


def _draw(generator: np.random.Generator, nested: bool) -> Problem:
    factors = _factors(generator)
    model, frame, sds = simulate(generator, nested, pick(generator, *_FAMILIES), factors)
    section = model.section()
    traits = {
        "family": model.family,
        "formula": section["formula"],
        "groups": frame["g"].nunique(),
        "rows": len(frame),
        "sds": " ".join(f"{sd:g}" for sd in sds.values()),
    }
    return Problem(section, frame, partial(_judge, model, frame), traits, model.priors(), sds)


KINDS = [
    Kind("nested_slopes", "factors", 75, partial(_draw, nested=True)),
    Kind("crossed_slopes", "factors", 75, partial(_draw, nested=False)),
]
