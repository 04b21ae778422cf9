"""Peers for models with a vector of effects: `vector_effects.py PEER DATA.npz DRAWS centred|plain`.

PEER is `nutpie`, `low_rank` (nutpie with a low-rank mass matrix), `numpyro` or `xlogit`. A mixed logit is given as
differences from the chosen alternative, in one dense array. Warm-up is timed and compiling is not.
"""

import json
import sys
import time
from typing import Any

import numpy as np

CHAINS, WARM_UP = 2, 300
XLOGIT_DRAWS = 600
"""Halton draws, as in xlogit's own example on the electricity data."""


def log_posterior(xp: Any, data: dict, flat: Any, centred: bool) -> tuple[Any, Any]:
    """In PyTensor or JAX: the log density of an unconstrained vector, and the parameters that it stands for."""
    size, count, extra = (int(each) for each in data["shape"])
    means, logs, v = flat[:size], flat[size : 2 * size + extra], flat[2 * size + extra :].reshape((size, count))
    scales, sds = xp.exp(logs), xp.exp(logs[:size, None])
    total = logs.sum() - 0.5 * ((scales / data["widths"]) ** 2).sum()
    total -= 0.5 * (((means - data["prior"][0]) / data["prior"][1]) ** 2).sum()
    effects, white = (v, (v - means[:, None]) / sds) if centred else (means[:, None] + sds * v, v)
    total -= 0.5 * (white**2).sum() + centred * count * logs[:size].sum()
    if "gaps" in data:
        utilities = data["absent"] + sum(data["gaps"][index] * effects[index] for index in range(size))
        total -= xp.log1p(xp.exp(utilities).sum(axis=0)).sum()
    else:
        ka, k, volume = xp.exp(effects[0]), xp.exp(effects[1] - effects[2]), xp.exp(effects[2])
        mean = data["dose"] * ka / (volume * (ka - k)) * (xp.exp(-k * data["time"]) - xp.exp(-ka * data["time"]))
        total -= 0.5 * (((data["conc"] - mean) / scales[-1]) ** 2).sum() + data["conc"].size * logs[-1]
    return total, xp.concatenate([means, scales])


def start(data: dict, centred: bool) -> np.ndarray:
    size, count, extra = data["shape"]
    effects = centred * data["prior"][0].repeat(count) + 0.1 * np.random.default_rng(0).normal(size=size * count)
    return np.r_[data["prior"][0], np.full(size + extra, -1.0), effects]


def with_nutpie(data: dict, draws: int, centred: bool, low_rank: bool) -> tuple[float, np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        first = start(data, centred)
        density, theta = log_posterior(pt, data, pm.Flat("flat", shape=len(first)), centred)
        pm.Potential("density", density)
        pm.Deterministic("theta", theta)
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"], initial_points={"flat": first}, jitter_rvs=set())
    options = {"low_rank_modified_mass_matrix": True} if low_rank else {}
    began = time.process_time()
    trace = nutpie.sample(
        compiled, draws=draws, tune=WARM_UP, chains=CHAINS, cores=1, seed=1, progress_bar=False, **options
    )
    return time.process_time() - began, trace.posterior["theta"].to_numpy()


def with_numpyro(data: dict, draws: int, centred: bool) -> tuple[float, np.ndarray]:
    import jax
    import jax.numpy as jnp
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda flat: -log_posterior(jnp, data, flat, centred)[0])
    first = jnp.asarray(start(data, centred))
    states = [kernel.init(jax.random.PRNGKey(chain), WARM_UP, first, (), {}) for chain in range(CHAINS)]

    def step(state: Any, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, log_posterior(jnp, data, state.z, centred)[1]

    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(states[0]).compile()
    began = time.process_time()
    chains = np.array([loop(state)[WARM_UP:] for state in states], dtype=float)
    return time.process_time() - began, chains


def with_xlogit(data: dict) -> dict:
    from xlogit import MixedLogit

    names, model, began = [f"x{index}" for index in range(data["X"].shape[1])], MixedLogit(), time.process_time()
    long = {key: data[key] for key in ("X", "y", "ids", "panels", "alts")}
    model.fit(**long, varnames=names, randvars=dict.fromkeys(names, "n"), n_draws=XLOGIT_DRAWS, verbose=0)
    return {"seconds": time.process_time() - began, "means": model.coeff_.tolist()}


def main(peer: str, path: str, draws: str, form: str) -> dict:
    data = dict(np.load(path))
    if peer == "xlogit":
        return with_xlogit(data)
    from arviz.stats.diagnostics import ess

    settings = data, int(draws), form == "centred"
    seconds, thetas = with_numpyro(*settings) if peer == "numpyro" else with_nutpie(*settings, peer == "low_rank")
    least = min(float(ess(each, method="bulk")) for each in thetas.transpose(2, 0, 1))
    return {"seconds": seconds, "means": thetas.mean(axis=(0, 1)).tolist(), "bulk": least}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
