"""NUTS on bcg, ovary or btheb: `residuals_nuts.py nutpie|numpyro DESIGN.npz CHAINS DRAWS`.

It gets the likelihood in closed form, with the groups' effects integrated out, and the coefficients of whitened
columns. The priors are those of the reference cases. The timing is that of `crossed_nuts.py`.
"""

from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
from crossed_nuts import main


def declare(data: dict, lib: SimpleNamespace) -> Any:
    """Returns the parameters, in the order of our summary."""
    fixed, y = data["fixed"], data["y"]
    start = np.linalg.lstsq(fixed, y, rcond=None)[0]
    back = np.linalg.inv(np.linalg.qr(fixed, mode="r")) * (y - fixed @ start).std()
    white = lib.flat("white", len(back))
    coefficients = start + lib.dot(back, white)
    lib.add("prior", -((coefficients / data["coefficient_scale"]) ** 2).sum() / 2)
    residuals = y - fixed @ start - lib.dot(fixed @ back, white)
    model = {"bcg": meta_analysis, "ovary": autoregression, "btheb": unstructured}[str(data["name"])]
    return lib.concatenate([coefficients, *model(data, lib, residuals)])


def meta_analysis(data: dict, lib: SimpleNamespace, residuals: Any) -> list:
    tau = lib.covariance("tau", 1)[0]
    variances = data["se"] ** 2 + tau[0] ** 2
    lib.add("y", -(residuals**2 / variances + lib.log(variances)).sum() / 2)
    return [tau]


def autoregression(data: dict, lib: SimpleNamespace, residuals: Any) -> list:
    """The rows are in order and without gaps. Each series' intercept goes out by the Sherman-Morrison formula."""
    series, times = data["series"].T
    is_first = np.r_[True, np.diff(series) != 0]
    assert (np.diff(times)[~is_first[1:]] == 1).all()
    sd, sigma = lib.covariance("sd", 1)[0], lib.covariance("sigma", 1)[0]
    ar = correlations(lib, "ar", np.ones(1))
    root = (1 - ar[0] ** 2) ** 0.5
    earlier = lib.concatenate([residuals[:1], residuals[:-1]])
    innovations = (is_first * root + ~is_first) * residuals - ~is_first * ar[0] * earlier
    ones = is_first * root + ~is_first * (1 - ar[0])
    members = (np.unique(series)[:, np.newaxis] == series).astype(float)
    ratio = (sd[0] / sigma[0]) ** 2
    gains = 1 + ratio * (root**2 + (members.sum(axis=1) - 1) * (1 - ar[0]) ** 2)
    squares = (innovations**2).sum() - ratio * (lib.dot(members, ones * innovations) ** 2 / gains).sum()
    log_det = len(series) * lib.log(sigma[0]) - len(members) * lib.log(root) + lib.log(gains).sum() / 2
    lib.add("y", -squares / (2 * sigma[0] ** 2) - log_det)
    return [sd, ar, sigma]


def unstructured(data: dict, lib: SimpleNamespace, residuals: Any) -> list:
    """Patients only drop out, so one triangular solve whitens them all."""
    series, visits = data["series"].T
    size = int(visits.max()) + 1
    rows = np.full((size, series.max() + 1), -1)
    rows[visits, series] = np.arange(len(series))
    is_seen = rows >= 0
    assert (is_seen[1:] <= is_seen[:-1]).all()
    firsts, seconds = np.array(list(combinations(range(size), 2))).T
    partials = correlations(lib, "partials", 1 + (size - 2 - firsts) / 2)
    below = np.eye(size * size)[:, seconds * size + firsts]
    lower = lib.dot(below, partials).reshape((size, size))
    lengths = lib.exp(lib.dot(lib.log(1 - lower**2), np.triu(np.ones((size, size)), 1)) / 2)
    factor = (lower + np.eye(size)) * lengths
    departures = lib.flat("log_sds", size)
    log_sds = 2 + departures
    lib.add("sds", -(departures**2).sum() / 2)
    scores = lib.solve(factor, residuals[rows.clip(min=0)] * lib.exp(-log_sds)[:, None]) * is_seen
    log_det = (is_seen.sum(axis=1) * (log_sds + lib.log(factor.diagonal()))).sum()
    lib.add("y", -(scores**2).sum() / 2 - log_det)
    return [lib.dot(factor, factor.T)[firsts, seconds], log_sds]


def correlations(lib: SimpleNamespace, name: str, shapes: np.ndarray) -> Any:
    """Each has a symmetric beta distribution between -1 and 1, with this shape."""
    values = 1 - 2 / (1 + lib.exp(lib.flat(name, len(shapes))))
    lib.add(f"{name}_prior", (shapes * lib.log(1 - values**2)).sum())
    return values


if __name__ == "__main__":
    main(declare)
