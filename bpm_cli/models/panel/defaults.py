"""A panel model's parameters, with weakly informative priors that follow the data's units."""

import math

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.formulas.design import Design
from bpm_cli.models.panel.covariance import pairs
from bpm_cli.models.panel.families import DISPERSION, Family
from bpm_cli.models.panel.pooled import Pooled
from bpm_cli.models.panel.rows import Rows
from bpm_cli.spec.parameter import Parameter

_WIDTH = 2.5


def parameter_names(family: Family, design: Design) -> list[str]:
    group, effects = design.group_name, design.random_names
    return [
        *design.fixed_names,
        *(f"sd_{group}__{effect}" for effect in effects),
        *(f"cor_{group}__{effects[first]}__{effects[second]}" for first, second in pairs(len(effects))),
        *([DISPERSION[family]] if family in DISPERSION else []),
    ]


def panel_parameters(design: Design, rows: Rows, pooled: Pooled) -> tuple[list[Parameter], Floats]:
    """The parameters, and a guess at their posterior covariance."""
    names, size = iter(parameter_names(rows.family, design)), len(rows.random)
    level, unit = _predictor_scale(design, rows)
    spreads, means = design.fixed.std(axis=0), design.fixed.mean(axis=0)
    is_constant = np.ptp(design.fixed, axis=0) == 0
    # Without an intercept, the other coefficients must carry the level too.
    reach = _WIDTH * (unit if is_constant.any() else math.hypot(unit, level))
    widths = np.where(is_constant, 0.0, reach / np.where(is_constant, 1.0, spreads))
    parameters = []
    for constant, mean, width, start in zip(is_constant, means, widths, pooled.coefficients, strict=True):
        prior = f"normal(0, {width:.3g})"
        if constant:  # Wide enough for the predictor at zero covariates, however far those are from the data.
            width = math.hypot(2 * _WIDTH * unit, *(means * widths)) / abs(mean)
            prior = f"normal({round(level / mean, 2 - math.floor(math.log10(width))) + 0.0}, {width:.3g})"
        parameters.append(Parameter(next(names), prior, group="coefficients", start=float(start)))
    for column in design.random.T:
        typical = float(column.std() if np.ptp(column) > 0 else abs(column[0]))
        prior = f"student_t(3, 0, {_WIDTH * unit / typical:.3g})"
        start = 0.6 * pooled.residual_sd / math.sqrt((column**2).mean())
        parameters.append(Parameter(next(names), prior, low=0, group="sd", start=start))
    for first, _ in pairs(size):
        excess = (size - 2 - first) / 2
        parameters.append(Parameter(next(names), "lkj(1)", -1, 1, group="cor", start=0.0, lkj_excess=excess))
    if rows.family == "negative_binomial":
        parameters.append(Parameter(next(names), "log_normal(1, 2)", low=0, start=3.0))
    elif rows.family == "gaussian":
        prior = f"student_t(3, 0, {_WIDTH * unit:.3g})"
        parameters.append(Parameter(next(names), prior, low=0, start=0.8 * pooled.residual_sd))
    covariance = np.diag([(0.1 * (parameter.start or 1.0)) ** 2 for parameter in parameters])
    covariance[: len(widths), : len(widths)] = pooled.covariance
    return parameters, covariance


def _predictor_scale(design: Design, rows: Rows) -> tuple[float, float]:
    """The predictor's typical value, less any offset, and the size of a large change in it."""
    if rows.family == "gaussian":
        net = design.response - design.offset
        return float(net.mean()), float(net.std() or design.response.std())
    share = rows.y.sum() / rows.size.sum()
    odds = share / (1 - share) if rows.family in ("bernoulli", "binomial") else share
    return math.log(odds) - float(design.offset.mean()), 1.0
