"""The `particles` package on a stochastic volatility model: `volatility_particles.py SETTINGS`.

SETTINGS is a JSON file with the returns, a central theta and its covariance. PMMH is given that start and
that covariance, so it pays for no burn-in or adaptation. Prints the CPU time of a filter pass, and PMMH's
chain.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import particles
from particles import distributions, mcmc, state_space_models


def pass_seconds(returns: np.ndarray, theta: list[float], count: int) -> float:
    model = state_space_models.StochVol(mu=theta[0], rho=theta[1], sigma=theta[2])
    times = []
    for _ in range(6):
        began = time.process_time()
        particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=returns), N=count, collect="off").run()
        times.append(time.process_time() - began)
    return min(times)


def main() -> None:
    settings = json.loads(Path(sys.argv[1]).read_text())
    returns, theta = np.array(settings["returns"]), settings["theta"]
    np.random.seed(1)  # noqa: NPY002  (the package draws from NumPy's global state)
    filter_seconds = pass_seconds(returns, theta, 100)
    prior = distributions.StructDist(
        {
            "mu": distributions.Normal(scale=10),
            "rho": distributions.Uniform(-1, 1),
            "sigma": distributions.TruncNormal(sigma=2.5, a=0, b=100),
        }
    )
    sampler = mcmc.PMMH(
        ssm_cls=state_space_models.StochVol,
        prior=prior,
        data=returns,
        Nx=settings["particles"],
        niter=settings["iterations"],
        theta0=np.array([tuple(theta)], dtype=prior.dtype),
        adaptive=False,
        rw_cov=2.38**2 / 3 * np.array(settings["covariance"]),
    )
    began = time.process_time()
    sampler.run()
    seconds = time.process_time() - began
    print(json.dumps({"filter_seconds": filter_seconds, "seconds": seconds, "draws": [sampler.arr.tolist()]}))


if __name__ == "__main__":
    main()
