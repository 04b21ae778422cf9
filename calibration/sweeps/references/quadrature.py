"""A problem's likelihood with its effects integrated out, from the parameters as the outputs name them.

It shares the families' densities with `bpm`, and nothing else. One grouping factor is integrated by the trapezium
rule, whose error falls exponentially with the step, on a grid that spreads from each group's mode until nothing is
left. Several factors have a Gaussian response, and so a closed form.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.binding import bind
from bpm_cli.families.kernels import read_row, row_slopes, row_value
from bpm_cli.families.registry import parse_family
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import build_design
from bpm_cli.spec.data import DataSpec

Values = dict[str, float]
_DROP = 11.0
"""The grid ends where the log integrand is this far below its peak."""
_STEP, _EDGE_STEP, _LEAST_STEP = 1.1, 0.8, 0.1
"""A step is 1.1 local sds, but no more than 0.8 in the predictor, over which a link can turn a corner. The least
step, in local sds, bounds the cost at absurd parameters."""


def log_likelihood(model: dict[str, Any], frame: pd.DataFrame) -> Callable[[Values], float]:
    """`model` is a config's section. The rows are in the order of the factor `g`."""
    return _closed_form(frame) if "h" in model["formula"] else _by_quadrature(model, frame)


def _predictor(frame: pd.DataFrame) -> Callable[[Values], Floats]:
    x, w = frame["x"].to_numpy(), np.asarray(frame.get("w", 0.0))
    return lambda values: values.get("Intercept", 0.0) + values["x"] * x + values.get("w", 0.0) * w


def _closed_form(frame: pd.DataFrame) -> Callable[[Values], float]:
    y, g, h = (frame[name].to_numpy() for name in "ygh")
    same_g, same_h, predictor = g[:, None] == g, h[:, None] == h, _predictor(frame)
    shared = {"g": same_g, "h": same_h, "g:h": same_g & same_h, "h:g": same_g & same_h}

    def at(values: Values) -> float:
        covariance = values["sigma"] ** 2 * np.eye(len(y))
        for group, same in shared.items():
            if (sd := values.get(f"sd_{group}__Intercept")) is not None:
                covariance += sd**2 * same
        try:
            factor, residuals = cho_factor(covariance, check_finite=False), y - predictor(values)
        except np.linalg.LinAlgError:
            return -math.inf
        distance = residuals @ cho_solve(factor, residuals, check_finite=False)
        return float(-np.log(np.diag(factor[0])).sum() - distance / 2)

    return at


def _by_quadrature(model: dict[str, Any], frame: pd.DataFrame) -> Callable[[Values], float]:
    family, predictor = parse_family(model["family"]), _predictor(frame)
    table = Table.from_frame(frame, "the sweep's data", DataSpec())
    design = build_design("y ~ x", table, trials=model.get("trials"), **family.design_options)
    likelihood = bind(family, design, table)
    integrate, x = likelihood.compiled(_integrate), frame["x"].to_numpy()
    starts = np.searchsorted(frame["g"], np.arange(frame["g"].max() + 2))
    modes = np.zeros((len(starts) - 1, 2))
    edge = math.inf if likelihood.quadratic else _EDGE_STEP

    def at(values: Values) -> float:
        given = likelihood.at(np.array([values[each.name] for each in likelihood.parameters]))
        slope_sd, correlation = values.get("sd_g__x", 0.0), values.get("cor_g__Intercept__x", 0.0)
        first = values["sd_g__Intercept"] + slope_sd * correlation * x
        second = slope_sd * math.sqrt(max((1 - correlation) * (1 + correlation), 0.0)) * x
        corner = edge * (values["sigma"] if family.link == "identity" else 1.0)
        return integrate(predictor(values), first, second, given.terms, starts, modes, corner) + given.constant

    return at


def _integrate(
    eta: Floats, first: Floats, second: Floats, terms: Floats, starts: Ints, modes: Floats, corner: float
) -> float:
    """Over standard normals (a, b) that add a * first + b * second to the predictor. `modes` are where to look."""
    total, has_slope = 0.0, second.any()
    for group in range(len(modes)):
        a, b, peak, lean, rest, sharpness = 0.0, 0.0, -np.inf, 0.0, 1.0, 1.0
        step_a, step_b = modes[group, 0], modes[group, 1]
        for _ in range(300):  # Newton's method, halving any step that does not climb.
            to_a, to_b = a + step_a, b + step_b
            height, slope_a, slope_b, aa, ab, bb = -(to_a**2 + to_b**2) / 2, -to_a, -to_b, 1.0, 0.0, 1.0
            for row in range(starts[group], starts[group + 1]):
                one, two = first[row], second[row]
                place = eta[row] + to_a * one + to_b * two
                slope, bend = row_slopes(place, read_row(terms, row))
                height += row_value(place, read_row(terms, row))
                slope_a, slope_b, bend = slope_a + slope * one, slope_b + slope * two, abs(bend)
                aa, ab, bb = aa + bend * one * one, ab + bend * one * two, bb + bend * two * two
            if not (height > peak and aa + bb < 1e100):
                step_a, step_b = step_a / 2, step_b / 2
                continue
            a, b, peak, sharpness, lean, rest = to_a, to_b, height, aa, ab / aa, max(bb - ab * ab / aa, 1.0)
            step_b = (slope_b - lean * slope_a) / rest
            step_a = slope_a / aa - lean * step_b
            if step_a * slope_a + step_b * slope_b < 0.05:
                break
        if not peak > -1e13:
            return -np.inf
        modes[group, 0], modes[group, 1] = a, b
        reach_a = reach_b = 1e-300
        for row in range(starts[group], starts[group + 1]):
            reach_a, reach_b = max(reach_a, abs(first[row])), max(reach_b, abs(second[row] - lean * first[row]))
        step_a = max(min(_STEP / math.sqrt(sharpness), corner / reach_a), _LEAST_STEP / math.sqrt(sharpness))
        step_b = max(min(_STEP / math.sqrt(rest), corner / reach_b), _LEAST_STEP / math.sqrt(rest))
        mass = 0.0
        for side in range(1 + has_slope):
            ridge, way = a, 1 - 2 * side
            for line in range(side, 400 if has_slope else 1):
                across, top, middle = b + way * line * step_b, -np.inf, ridge - way * lean * step_b * (line > 0)
                for direction in (1, -1):
                    previous = -np.inf
                    for node in range(direction < 0, 400):
                        along = middle + direction * node * step_a
                        value = -(along**2 + across**2) / 2 - peak
                        for row in range(starts[group], starts[group + 1]):
                            place = eta[row] + along * first[row] + across * second[row]
                            value += row_value(place, read_row(terms, row))
                        mass += math.exp(value)
                        if value > top:
                            top, ridge = value, along
                        if value < -_DROP and value <= previous:
                            break
                        previous = value
                if top < -_DROP:
                    break
        total += peak + math.log(mass * step_a * (step_b if has_slope else 1.0))
    return total
