"""NUTS on a mixed model with any parts: `crossed_nuts.py nutpie|numpyro DESIGN.npz CHAINS DRAWS`.

The coefficients are those of whitened columns, and the design says which parts' effects are centred. The priors
are those of the reference cases. Warm-up is timed and compiling is not. Prints the CPU time and the least bulk ESS.
"""

import json
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

WARM_UP = 400

Declaration = Callable[[dict, SimpleNamespace], Any]


def declare(data: dict, lib: SimpleNamespace) -> Any:
    """The model, once for both libraries. Returns the coefficients, the sds and any sigma."""
    fixed, y, family = data["fixed"], data["y"], str(data["family"])
    back = np.linalg.inv(np.linalg.qr(fixed, mode="r")) * np.sqrt(len(y))
    start = np.linalg.lstsq(fixed, y, rcond=None)[0] * (family == "gaussian")
    scale = y.std() if family == "gaussian" else 1.0
    white = scale * lib.flat("white", len(back))
    coefficients = start + lib.dot(back, white)
    lib.add("prior", -((coefficients / data["coefficient_scale"]) ** 2).sum() / 2)
    eta, shown = fixed @ start + lib.dot(fixed @ back, white), [coefficients]
    for part, centred in enumerate(data["centred"]):
        group, random = data[f"group{part}"], data[f"random{part}"]
        size, count = random.shape[1], int(group.max()) + 1
        sd, factor = lib.covariance(f"sd{part}", size)
        effects = scale * lib.flat(f"effects{part}", size, count)
        if centred:
            scores = effects / sd[0] if size == 1 else lib.solve(factor, effects)
            log_det = lib.log(sd[0]) if size == 1 else lib.log(factor.diagonal()).sum()
            lib.add(f"part{part}", -(scores**2).sum() / 2 - count * log_det)
        else:
            lib.add(f"part{part}", -((effects / scale) ** 2).sum() / 2)
            effects = (sd[0] * effects if size == 1 else lib.dot(factor, effects)) / scale
        for effect, column in enumerate(random.T):
            eta += effects[effect][group] if (column == 1).all() else column * effects[effect][group]
        shown.append(sd)
    if family == "gaussian":
        shown.append(sigma := lib.covariance("sigma", 1)[0])
        lib.add("y", -((y - eta) ** 2).sum() / (2 * sigma[0] ** 2) - len(y) * lib.log(sigma[0]))
    else:
        lib.add("y", (y * eta - (lib.exp(eta) if family == "poisson" else lib.softplus(eta))).sum())
    return lib.concatenate(shown)


def with_nutpie(declare: Declaration, data: dict, chains: int, draws: int) -> Callable[[], np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    def covariance(name: str, size: int) -> tuple:
        if size == 1:
            return pm.HalfNormal(name, data["sd_scale"], shape=1), None
        factor, _, sd = pm.LKJCholeskyCov(name, eta=1, n=size, sd_dist=pm.HalfNormal.dist(data["sd_scale"]))
        return sd, factor

    lib = SimpleNamespace(
        **{name: getattr(pt, name) for name in ("dot", "log", "exp", "softplus", "concatenate")},
        flat=lambda name, *shape: pm.Flat(name, shape=shape),
        add=pm.Potential,
        covariance=covariance,
        solve=lambda factor, values: pt.linalg.solve_triangular(factor, values, lower=True),
    )
    with pm.Model() as model:
        pm.Deterministic("theta", declare(data, lib))
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
    options = {"draws": draws, "tune": WARM_UP, "chains": chains, "cores": 1, "seed": 1, "save_warmup": False}
    return lambda: nutpie.sample(compiled, progress_bar=False, **options).posterior["theta"].to_numpy()


def with_numpyro(declare: Declaration, data: dict, chains: int, draws: int) -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import NUTS, init_to_uniform

    def covariance(name: str, size: int) -> tuple:
        sd = numpyro.sample(name, dist.HalfNormal(float(data["sd_scale"])).expand([size]))
        return sd, None if size == 1 else sd[:, None] * numpyro.sample(f"{name}_cor", dist.LKJCholesky(size))

    lib = SimpleNamespace(
        **{name: getattr(jnp, name) for name in ("dot", "log", "exp", "concatenate")},
        softplus=jax.nn.softplus,
        flat=lambda name, *shape: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape)),
        add=numpyro.factor,
        covariance=covariance,
        solve=lambda factor, values: jax.scipy.linalg.solve_triangular(factor, values, lower=True),
    )
    kernel = NUTS(lambda: numpyro.deterministic("theta", declare(data, lib)), init_strategy=init_to_uniform(radius=0.3))
    starts = [kernel.init(jax.random.PRNGKey(chain), WARM_UP, None, (), {}) for chain in range(chains)]
    constrain = kernel.postprocess_fn((), {})

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, constrain(state.z)["theta"]

    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(starts[0]).compile()
    return lambda: np.array([loop(start)[WARM_UP:] for start in starts], dtype=float)


def main(declare: Declaration) -> None:
    from arviz.stats.diagnostics import ess

    build = {"nutpie": with_nutpie, "numpyro": with_numpyro}[sys.argv[1]]
    sample = build(declare, dict(np.load(sys.argv[2])), int(sys.argv[3]), int(sys.argv[4]))
    began = time.process_time()
    thetas = sample()
    seconds, least = time.process_time() - began, min(float(ess(each)) for each in thetas.transpose(2, 0, 1))
    print(json.dumps({"seconds": seconds, "means": thetas.mean(axis=(0, 1)).tolist(), "bulk": least}))


if __name__ == "__main__":
    main(declare)
