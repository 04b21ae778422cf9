"""Data with known standard errors or correlated residuals, drawn from their dense covariance."""

from itertools import combinations

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats


def visits(groups: int, times: list[int], missed: float, generator: np.random.Generator) -> pd.DataFrame:
    """Rows of groups g at times t, with a covariate x and a standard error s. The first two groups miss no visit."""
    g, t = (each.ravel() for each in np.meshgrid(np.arange(groups), times, indexing="ij"))
    frame = pd.DataFrame({"g": g, "t": t, "x": generator.normal(size=len(g)), "s": generator.uniform(0.2, 1, len(g))})
    return frame[(g < 2) | (generator.random(len(g)) > missed)].reset_index(drop=True)


def with_response(
    frame: pd.DataFrame, truth: dict[str, float], se: bool, generator: np.random.Generator
) -> pd.DataFrame:
    mean, factor = moments({name: frame[name].to_numpy() for name in frame}, truth, se)
    return frame.assign(y=mean + factor @ generator.standard_normal(len(frame)))


def moments(columns: dict[str, np.ndarray], values: dict[str, float], se: bool) -> tuple[Floats, Floats]:
    """The rows' mean, and the Cholesky factor of their covariance. The values' names say what the model has."""
    sds = np.full(len(columns["x"]), values.get("sigma", 0.0))
    if "sigma_Intercept" in values:
        sds = np.exp(values["sigma_Intercept"] + values["sigma_x"] * columns["x"])
    times, places = np.unique(columns["t"], return_inverse=True)
    covariance = np.outer(sds, sds) * _within(times, values)[places][:, places] * _same(columns["g"])
    for name in ("g", "t"):
        covariance += values.get(f"sd_{name}__Intercept", 0.0) ** 2 * _same(columns[name])
    if se:
        covariance += np.diag(columns["s"] ** 2)
    return values["Intercept"] + values["x"] * columns["x"], np.linalg.cholesky(covariance)


def _same(column: np.ndarray) -> np.ndarray:
    return np.equal.outer(column, column)


def _within(times: np.ndarray, values: dict[str, float]) -> Floats:
    if "ar[1]" in values:
        return values["ar[1]"] ** np.abs(np.subtract.outer(times, times)) / (1 - values["ar[1]"] ** 2)
    within = np.eye(len(times))
    for first, second in combinations(range(len(times)), 2):
        within[first, second] = within[second, first] = values.get(f"cortime__{times[first]}__{times[second]}", 0.0)
    return within
