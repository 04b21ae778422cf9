"""NumPyro's HMCECS on a logistic regression in an .npz file. Prints its ESS and CPU times as JSON.

It gets second-order control variates at the mode, the exact curvature as its mass matrix, and the better of
two subsample sizes. Compiling is left out: each setting is run once before it is timed.
"""

import json
import sys
import time

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Bernoulli, Normal
from numpyro.infer import HMC, HMCECS, init_to_value

WARM_UP, DRAWS = 200, 4000


def newton(x, y):
    """From a spread of rows and then on them all, as bpm does."""
    beta = np.zeros(x.shape[1])
    for stride in (30, 30, 30, 30, 1, 1):
        rows = x[::stride]
        chance = 1 / (1 + np.exp(-rows @ beta))
        information = (rows.T * (chance * (1 - chance))) @ rows
        beta = beta + np.linalg.solve(information, (y[::stride] - chance) @ rows)
    return beta, np.linalg.inv(information)


def model(x, y, size):
    beta = numpyro.sample("beta", Normal(0, 10).expand([x.shape[1]]).to_event(1))
    with numpyro.plate("rows", len(x), subsample_size=size):
        logits = numpyro.subsample(x, event_dim=1) @ beta
        numpyro.sample("y", Bernoulli(logits=logits), obs=numpyro.subsample(y, event_dim=0))


def sample(x, y, mode, covariance, size):
    inner = HMC(
        model,
        step_size=0.7,
        num_steps=3,
        trajectory_length=None,
        adapt_step_size=False,
        dense_mass=True,
        inverse_mass_matrix=covariance,
        adapt_mass_matrix=False,
        init_strategy=init_to_value(values={"beta": mode}),
    )
    kernel = HMCECS(inner, num_blocks=10, proxy=HMCECS.taylor_proxy({"beta": mode}))
    for _ in range(2):
        began = time.process_time()
        state = jax.block_until_ready(kernel.init(jax.random.key(1), 0, None, (x, y, size), {}))
        setup = time.process_time() - began

    @jax.jit
    def chain(state, x, y):
        def step(state, _):
            state = kernel.sample(state, (x, y, size), {})
            return state, state.z["beta"]

        return jax.lax.scan(step, state, length=WARM_UP + DRAWS)[1]

    compiled = chain.lower(state, x, y).compile()
    began = time.process_time()
    draws = np.asarray(compiled(state, x, y))[WARM_UP:]
    seconds = time.process_time() - began
    # Antithetic draws flatter a mean, so the variances count too, as they do in a tail ESS.
    both = np.hstack([draws, (draws - draws.mean(axis=0)) ** 2])
    return {"ess": float(effective_sample_size(both[np.newaxis]).min()), "seconds": seconds, "setup": setup}


def main():
    numpyro.enable_x64()  # A million rows' log likelihood has no decimals left in single precision.
    data = np.load(sys.argv[1])
    x, y = data["x"], data["y"].astype(float)
    began = time.process_time()
    mode, covariance = newton(x, y)
    fitting = time.process_time() - began
    arrays = [jax.numpy.asarray(array) for array in (x, y, mode, covariance)]
    best = max((sample(*arrays, size) for size in (30, 100)), key=lambda run: run["ess"] / run["seconds"])
    print(json.dumps({**best, "setup": best["setup"] + fitting}))


if __name__ == "__main__":
    main()
