"""pypomp's bootstrap filter on the boarding school's outbreak: `outbreak_pypomp.py SETTINGS`.

SETTINGS is JSON with the counts, a theta and the number of particles. The step is vectorised and uses pypomp's own
approximate binomial, as its manual advises. Prints the CPU seconds of one pass, compiling left out, and the estimates.
"""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.core.parameters import PompParameters
from pypomp.random import fast_binomial

_PASSES = 20


def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> dict[str, Any]:
    return {"S": 762.0, "I": 1.0, "Bed": 0.0}


@pypomp.vectorized
def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
    s, i, bed = X_["S"], X_["I"], X_["Bed"]
    rates = jnp.stack(jnp.broadcast_arrays(theta_["beta"] * i / 763, theta_["gamma"], theta_["delta"]))
    infected, sick, recovered = fast_binomial(key, jnp.stack([s, i, bed]), -jnp.expm1(-rates * dt))
    return {"S": s - infected, "I": i + infected - sick, "Bed": bed + sick - recovered}


def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
    return jax.scipy.stats.poisson.logpmf(Y_["B"], theta_["rho"] * X_["Bed"] + 1e-6)


def main() -> None:
    settings = json.loads(sys.argv[1])
    rows = pd.DataFrame({"B": settings["counts"]}, index=np.arange(1.0, len(settings["counts"]) + 1))
    theta = PompParameters(dict(zip(("beta", "gamma", "delta", "rho"), settings["theta"], strict=True)))
    model = pypomp.Pomp(rows, theta, ["S", "I", "Bed"], 0.0, rinit, rproc, dmeas=dmeas, nstep=12)
    for seed in range(2):  # The first call compiles. Passes in one call share its overhead.
        began = time.process_time()
        model.pfilter(settings["particles"], key=jax.random.key(seed), reps=_PASSES)
        estimates = np.ravel(model.results_history[-1].logLiks).tolist()
    print(json.dumps({"seconds": (time.process_time() - began) / _PASSES, "estimates": estimates}))


if __name__ == "__main__":
    main()
