"""Small maps and series, and their covariances by dense algebra that shares no code with `bpm`."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from bpm_cli.arrays import Floats


def random_map(count: int, nearest: int, generator: np.random.Generator) -> Floats:
    """The matrix of neighbours. Each area borders the few nearest to it, but the last is an island."""
    places = generator.random((count - 1, 2))
    adjacent = np.zeros((count, count))
    np.put_along_axis(adjacent[:-1], np.argsort(cdist(places, places))[:, 1 : nearest + 1], 1.0, axis=1)
    return np.maximum(adjacent, adjacent.T)


def field_root(adjacent: Floats, scaled: bool) -> Floats:
    """A root of the covariance of the intrinsic field."""
    root = np.eye(len(adjacent))
    count, parts = connected_components(adjacent)
    for part in range(count):
        block = np.ix_(parts == part, parts == part)
        if len(adjacent[block]) > 1:
            precisions, axes = np.linalg.eigh(np.diag(adjacent[block].sum(axis=1)) - adjacent[block])
            root[block] = axes * np.r_[0.0, precisions[1:] ** -0.5]
            if scaled:
                root[block] /= np.exp(np.log((root[block] ** 2).sum(axis=1)).mean() / 2)
    return root


def area_root(field: Floats, values: dict[str, float]) -> Floats:
    """A root of the covariance of the areas' effects, from that of their field."""
    if "rhocar" not in values:
        return values["sdcar"] * field
    covariance = values["rhocar"] * field @ field.T + (1 - values["rhocar"]) * np.eye(len(field))
    return values["sdcar"] * np.linalg.cholesky(covariance)


def state_root(series: np.ndarray, times: np.ndarray, values: dict[str, float]) -> Floats:
    """A root of the covariance of an autoregression at these rows."""
    correlations = np.equal.outer(series, series) * values["ar[1]"] ** np.abs(np.subtract.outer(times, times))
    return values["sderr"] * np.linalg.cholesky(correlations / (1 - values["ar[1]"] ** 2))
