"""NUTS on a mixed model: `panel_nuts.py nutpie|numpyro DESIGN.npz DRAWS CORES`.

The effects are non-centred and the covariates standardised, with the priors of the reference cases on the original
scale. Warm-up is timed and compiling is not. Prints the CPU time and the smallest bulk and tail ESS.
"""

import json
import sys
import time

import numpy as np

CHAINS, WARM_UP = 4, 400


def standardiser(fixed: np.ndarray) -> np.ndarray:
    """The matrix that turns coefficients of standardised covariates into the original ones."""
    matrix = np.diag(1 / np.r_[1, fixed[:, 1:].std(axis=0)])
    matrix[0, 1:] = -fixed[:, 1:].mean(axis=0) / fixed[:, 1:].std(axis=0)
    return matrix


def with_nutpie(data: dict, draws: int, cores: int) -> tuple[float, np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    family, back, size = str(data["family"]), standardiser(data["fixed"]), data["random"].shape[1]
    with pm.Model() as model:
        standard = pm.Flat("standard", shape=len(back))
        pm.Potential("prior", pm.logp(pm.Normal.dist(0, 10), back @ standard).sum())
        sd, v = pm.HalfNormal("sd", 2.5, shape=size), pm.Normal("v", shape=(size, data["group"].max() + 1))
        eta, others = (data["fixed"] @ back) @ standard + (sd[0] * v[0])[data["group"]], []
        if size == 2:
            others = [cor := pm.Uniform("cor", -1, 1)]
            eta += data["random"][:, 1] * (sd[1] * (cor * v[0] + pt.sqrt(1 - cor**2) * v[1]))[data["group"]]
        if family == "negative_binomial":
            others = [shape := pm.Gamma("shape", 2, 0.1)]
            pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=shape, observed=data["y"])
        else:  # Without the constants, which is quicker than the library's own distributions.
            cumulant = pt.exp(eta) if family == "poisson" else pt.softplus(eta)
            pm.Potential("y", (data["y"] * eta - data["size"] * cumulant).sum())
        pm.Deterministic("theta", pt.concatenate([back @ standard, sd, *(each[None] for each in others)]))
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
    began = time.process_time()
    trace = nutpie.sample(
        compiled, draws=draws, tune=WARM_UP, chains=CHAINS, cores=cores, seed=1, progress_bar=False, save_warmup=False
    )
    return time.process_time() - began, trace.posterior["theta"].to_numpy()


def with_numpyro(data: dict, draws: int, cores: int) -> tuple[float, np.ndarray]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import NUTS, init_to_uniform

    family, back, size = str(data["family"]), standardiser(data["fixed"]), data["random"].shape[1]

    def model() -> None:
        standard = numpyro.sample("standard", dist.ImproperUniform(dist.constraints.real, (), (len(back),)))
        numpyro.factor("prior", dist.Normal(0, 10).log_prob(back @ standard).sum())
        sd = numpyro.sample("sd", dist.HalfNormal(2.5).expand([size]))
        v = numpyro.sample("v", dist.Normal().expand([size, int(data["group"].max()) + 1]))
        eta, others = jnp.asarray(data["fixed"] @ back) @ standard + (sd[0] * v[0])[data["group"]], []
        if size == 2:
            others = [cor := numpyro.sample("cor", dist.Uniform(-1, 1))]
            eta += data["random"][:, 1] * (sd[1] * (cor * v[0] + jnp.sqrt(1 - cor**2) * v[1]))[data["group"]]
        if family == "negative_binomial":
            others = [shape := numpyro.sample("shape", dist.Gamma(2, 0.1))]
            numpyro.sample("y", dist.NegativeBinomial2(jnp.exp(eta), shape), obs=data["y"])
        else:
            cumulant = jnp.exp(eta) if family == "poisson" else jax.nn.softplus(eta)
            numpyro.factor("y", (data["y"] * eta - data["size"] * cumulant).sum())
        numpyro.deterministic("theta", jnp.concatenate([back @ standard, sd, jnp.array(others)]))

    kernel = NUTS(model, init_strategy=init_to_uniform(radius=0.5))
    starts = [kernel.init(jax.random.PRNGKey(chain), WARM_UP, None, (), {}) for chain in range(CHAINS)]
    constrain = kernel.postprocess_fn((), {})

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, constrain(state.z)["theta"]

    # `MCMC.run` compiles at every call, so the loop is compiled here, ahead of the clock.
    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(starts[0]).compile()
    began = time.process_time()
    chains = np.array([loop(start)[WARM_UP:] for start in starts], dtype=float)
    return time.process_time() - began, chains


if __name__ == "__main__":
    from arviz.stats.diagnostics import ess

    sample = {"nutpie": with_nutpie, "numpyro": with_numpyro}[sys.argv[1]]
    seconds, thetas = sample(dict(np.load(sys.argv[2])), int(sys.argv[3]), int(sys.argv[4]))
    least = {
        kind: min(float(ess(each, method=kind)) for each in thetas.transpose(2, 0, 1)) for kind in ("bulk", "tail")
    }
    print(json.dumps({"seconds": seconds, "means": thetas.mean(axis=(0, 1)).tolist(), **least}))
