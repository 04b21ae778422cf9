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
    """The names of the true values say what the model has."""
    t = frame["t"].to_numpy()
    sds = np.full(len(frame), truth.get("sigma", 0.0))
    if "sigma_Intercept" in truth:
        sds = np.exp(truth["sigma_Intercept"] + truth["sigma_x"] * frame["x"].to_numpy())
    covariance = np.outer(sds, sds) * _within(t, truth) * _same(frame["g"])
    for name in ("g", "t"):
        covariance += truth.get(f"sd_{name}__Intercept", 0.0) ** 2 * _same(frame[name])
    if se:
        covariance += np.diag(frame["s"] ** 2)
    noise = np.linalg.cholesky(covariance) @ generator.standard_normal(len(frame))
    return frame.assign(y=truth["Intercept"] + truth["x"] * frame["x"] + noise)


def _same(column: pd.Series) -> np.ndarray:
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def _within(t: np.ndarray, truth: dict[str, float]) -> Floats:
    if "ar[1]" in truth:
        return truth["ar[1]"] ** np.abs(np.subtract.outer(t, t)) / (1 - truth["ar[1]"] ** 2)
    within = np.equal.outer(t, t).astype(float)
    for first, second in combinations(np.unique(t), 2):
        is_pair = np.outer(t == first, t == second)
        within[is_pair | is_pair.T] = truth.get(f"cortime__{first}__{second}", 0.0)
    return within
