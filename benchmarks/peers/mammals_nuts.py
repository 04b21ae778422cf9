"""NUTS on the mammals' two sds: `mammals_nuts.py nutpie|numpyro DATA_FOLDER`.

In the eigenvectors of the species' matrix the rows are independent, and the two coefficients are integrated out in
closed form. Warm-up is timed and compiling is not. Prints the CPU time, the means and the least bulk ESS.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

WARM_UP = 400
DRAWS = 2500
CHAINS = 4
COEFFICIENT_SD = 10.0
SD_SCALE = 2.5


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and each rotated row's products of (1, x, y) with itself."""
    rows = pd.read_csv(folder / "mammals.csv")
    matrix = pd.read_csv(folder / "mammals_covariance.csv", index_col=0).loc[rows.species, rows.species]
    values, vectors = np.linalg.eigh(matrix)
    columns = vectors.T @ np.column_stack([np.ones(len(rows)), np.log(rows.bodyMass), np.log(rows.homeRange)])
    first, second = np.triu_indices(3)
    return values, columns[:, first] * columns[:, second]


def log_likelihood(sds: Any, values: np.ndarray, products: np.ndarray, lib: Any) -> Any:
    variances = sds[0] ** 2 * values + sds[1] ** 2
    sums = lib.dot(1 / variances, products)
    ones, xx = sums[0] + COEFFICIENT_SD**-2, sums[3] + COEFFICIENT_SD**-2
    x, y, xy, yy = sums[1], sums[2], sums[4], sums[5]
    determinant = ones * xx - x**2
    explained = (xx * y**2 - 2 * x * y * xy + ones * xy**2) / determinant
    return -(lib.log(variances).sum() + lib.log(determinant) + yy - explained) / 2


def with_nutpie(*data: np.ndarray) -> Callable[[], np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        pm.Potential("y", log_likelihood(pm.HalfNormal("sds", SD_SCALE, shape=2), data[0], data[1], pt))
    compiled = nutpie.compile_pymc_model(model)
    options = {"draws": DRAWS, "tune": WARM_UP, "chains": CHAINS, "cores": 1, "seed": 1, "save_warmup": False}
    return lambda: nutpie.sample(compiled, progress_bar=False, **options).posterior["sds"].to_numpy()


def with_numpyro(*data: np.ndarray) -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro.distributions import HalfNormal
    from numpyro.infer import NUTS

    def model() -> None:
        sds = numpyro.sample("sds", HalfNormal(SD_SCALE).expand([2]))
        numpyro.factor("y", log_likelihood(sds, data[0], data[1], jnp))

    kernel = NUTS(model)
    starts = [kernel.init(jax.random.PRNGKey(chain), WARM_UP, None, (), {}) for chain in range(CHAINS)]

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, jnp.exp(state.z["sds"])

    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + DRAWS)[1]).lower(starts[0]).compile()
    return lambda: np.array([loop(start)[WARM_UP:] for start in starts], dtype=float)


if __name__ == "__main__":
    from arviz.stats.diagnostics import ess

    sample = {"nutpie": with_nutpie, "numpyro": with_numpyro}[sys.argv[1]](*read(Path(sys.argv[2])))
    began = time.process_time()
    draws = sample()
    seconds, least = time.process_time() - began, min(float(ess(each)) for each in draws.transpose(2, 0, 1))
    print(json.dumps({"seconds": seconds, "means": draws.mean(axis=(0, 1)).tolist(), "bulk": least}))
