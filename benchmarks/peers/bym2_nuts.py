"""NUTS on a Poisson BYM2 model of a connected map: `bym2_nuts.py nutpie|numpyro MAP.npz CHAINS DRAWS`.

Both effects are non-centred, as in Morris and others (2019). The field is centred exactly, and its free mean has a
normal prior, which spares NUTS the narrow ridge of a soft constraint. The priors are those of the reference cases.
Warm-up is timed and compiling is not. Prints the CPU time, the means and the least bulk ESS.
"""

import json
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

WARM_UP = 400


def log_joint(data: dict, theta: tuple, field: Any, independent: Any, xp: SimpleNamespace) -> Any:
    """Written once for both libraries, without the priors of theta."""
    intercept, sd, share = theta
    first, second = data["pairs"]
    effects = xp.sqrt(share / data["scale"]) * (field - field.mean()) + xp.sqrt(1 - share) * independent
    eta = data["offset"] + intercept + sd * effects
    squares = ((field[first] - field[second]) ** 2).sum() + field.sum() ** 2 / len(data["y"]) + (independent**2).sum()
    return (data["y"] * eta - xp.exp(eta)).sum() - squares / 2


def with_nutpie(data: dict, chains: int, draws: int) -> Callable[[], np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        intercept = data["level"] + pm.Normal("intercept", -data["level"], 10, initval=0.0)
        theta = intercept, pm.HalfNormal("sd", 1), pm.Uniform("share", 0, 1)
        field, independent = (pm.Flat(name, shape=len(data["y"])) for name in ("field", "independent"))
        pm.Potential("density", log_joint(data, theta, field, independent, pt))
        pm.Deterministic("theta", pt.stack(theta))
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
    options = {"draws": draws, "tune": WARM_UP, "chains": chains, "cores": 1, "seed": 1, "save_warmup": False}
    return lambda: nutpie.sample(compiled, progress_bar=False, **options).posterior["theta"].to_numpy()


def with_numpyro(data: dict, chains: int, draws: int) -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import NUTS, init_to_uniform

    def model() -> None:
        intercept = data["level"] + numpyro.sample("intercept", dist.Normal(-data["level"], 10))
        theta = intercept, numpyro.sample("sd", dist.HalfNormal(1)), numpyro.sample("share", dist.Uniform(0, 1))
        flat = dist.ImproperUniform(dist.constraints.real, (), (len(data["y"]),))
        field, independent = (numpyro.sample(name, flat) for name in ("field", "independent"))
        numpyro.factor("density", log_joint(data, theta, field, independent, jnp))
        numpyro.deterministic("theta", jnp.stack(theta))

    kernel = NUTS(model, init_strategy=init_to_uniform(radius=0.3))
    starts = [kernel.init(jax.random.PRNGKey(chain), WARM_UP, None, (), {}) for chain in range(chains)]
    constrain = kernel.postprocess_fn((), {})

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, constrain(state.z)["theta"]

    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(starts[0]).compile()
    return lambda: np.array([loop(start)[WARM_UP:] for start in starts], dtype=float)


if __name__ == "__main__":
    from arviz.stats.diagnostics import ess

    build = {"nutpie": with_nutpie, "numpyro": with_numpyro}[sys.argv[1]]
    sample = build(dict(np.load(sys.argv[2])), int(sys.argv[3]), int(sys.argv[4]))
    began = time.process_time()
    thetas = sample()
    seconds, least = time.process_time() - began, min(float(ess(each)) for each in thetas.transpose(2, 0, 1))
    print(json.dumps({"seconds": seconds, "means": thetas.mean(axis=(0, 1)).tolist(), "bulk": least}))
