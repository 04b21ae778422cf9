"""NUTS on mixed models of one factor: `panel_nuts.py nutpie|numpyro DRAWS CORES DESIGN.npz...`.

The effects are non-centred and the covariates standardised, with the priors of the reference cases on the original
scale. The rows come merged, and the log density has no term that is free of the parameters. Warm-up is timed and
compiling is not. For each design, prints the CPU time, the share of its gradients that came after warm-up, and the
smallest bulk and tail ESS.
"""

import json
import sys
import time
from types import SimpleNamespace

import numpy as np

CHAINS, WARM_UP = 4, 400


def standardiser(fixed: np.ndarray, thresholds: int) -> np.ndarray:
    """The matrix that turns the coefficients of standardised covariates, and any thresholds, into the original ones."""
    covariates = fixed if thresholds else fixed[:, 1:]
    means, sds, count = covariates.mean(axis=0), covariates.std(axis=0), covariates.shape[1]
    if thresholds:
        return np.block(
            [
                [np.diag(1 / sds), np.zeros((count, thresholds))],
                [np.tile(means / sds, (thresholds, 1)), np.eye(thresholds)],
            ]
        )
    return np.block([[np.ones((1, 1)), -means / sds], [np.zeros((count, 1)), np.diag(1 / sds)]])


def log_likelihood(data: dict, eta, own: dict, xp: SimpleNamespace):
    """Written once for both libraries, whose functions `xp` holds."""
    family, y, weights = str(data["family"]), data["y"], data["weights"]
    if family == "poisson":
        return (weights * y * eta - weights * xp.exp(eta)).sum()
    if family in ("bernoulli", "binomial"):
        return (weights * y * eta - weights * data["trials"] * xp.softplus(eta)).sum()
    if family == "cumulative":
        edges, level = xp.concatenate([np.array([-50.0]), own["thresholds"], np.array([50.0])]), y.astype(int) - 1
        upper, lower = edges[level + 1], edges[level]
        return (
            weights * (xp.log1p(-xp.exp(lower - upper)) - xp.softplus(eta - upper) - xp.softplus(lower - eta))
        ).sum()
    shape, counts = own["shape"], data["distinct_y"]
    total = (data["distinct_weights"] * (xp.gammaln(counts + shape) - xp.gammaln(shape))).sum()
    odds = eta - xp.log(shape)
    terms = y * odds - (y + shape) * xp.softplus(odds)
    if "zi" not in own:
        return total + (weights * terms).sum()
    zeros, others, zi = np.flatnonzero(y == 0), np.flatnonzero(y), own["zi"]
    total += (weights[others] * terms[others]).sum() + weights[others].sum() * xp.log1p(-zi)
    return total + (weights[zeros] * xp.log(zi + (1 - zi) * xp.exp(terms[zeros]))).sum()


def log_joint(data: dict, standard, sd, v, own: dict, xp: SimpleNamespace):
    """With the coefficients' prior, and without the others. Also theta, in the order of our summary."""
    fixed, group, thresholds = data["fixed"], data["group"], int(data["thresholds"])
    back, count = standardiser(fixed, thresholds), fixed.shape[1]
    columns = fixed @ back[:count, :count] - (back[count, :count] if thresholds else 0)
    eta = xp.dot(columns, standard) + (sd[0] * v[0])[group] + (data["offset"] if data["offset"].any() else 0)
    if "cor" in own:
        eta += data["random"][:, 1] * (sd[1] * (own["cor"] * v[0] + xp.sqrt(1 - own["cor"] ** 2) * v[1]))[group]
    written = xp.dot(back, xp.concatenate([standard, own["thresholds"]]) if thresholds else standard)
    others = [written[count:]] if thresholds else [value[None] for value in own.values()]
    density = log_likelihood(data, eta, own, xp) - (written**2).sum() / 200
    return density, xp.concatenate([written[:count], sd, *others])


def with_nutpie(data: dict, draws: int, cores: int) -> tuple[float, np.ndarray, np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    size, thresholds, own = data["random"].shape[1], int(data["thresholds"]), {}
    with pm.Model() as model:
        standard = pm.Flat("standard", shape=data["fixed"].shape[1])
        sd, v = pm.HalfNormal("sd", 2.5, shape=size), pm.Normal("v", shape=(size, data["group"].max() + 1))
        if size == 2:
            own["cor"] = pm.Uniform("cor", -1, 1)
        if data["family"] == "negative_binomial":
            own["shape"] = pm.Gamma("shape", 2, 0.1)
        if data["inflated"]:
            own["zi"] = pm.Uniform("zi", 0, 1)
        if thresholds:
            first, gaps = pm.Flat("first", shape=1), pm.HalfFlat("gaps", shape=thresholds - 1)
            own["thresholds"] = pt.cumsum(pt.concatenate([first, gaps]))
        density, theta = log_joint(data, standard, sd, v, own, pt)
        pm.Potential("density", density)
        pm.Deterministic("theta", theta)
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"])
    began = time.process_time()
    trace = nutpie.sample(compiled, draws=draws, tune=WARM_UP, chains=CHAINS, cores=cores, seed=1, progress_bar=False)
    seconds = time.process_time() - began
    steps = np.hstack([trace.warmup_sample_stats["n_steps"], trace.sample_stats["n_steps"]])
    return seconds, trace.posterior["theta"].to_numpy(), steps


def with_numpyro(data: dict, draws: int, cores: int) -> tuple[float, np.ndarray, np.ndarray]:
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import NUTS, init_to_uniform

    size, thresholds = data["random"].shape[1], int(data["thresholds"])
    xp = SimpleNamespace(**vars(jnp), softplus=jax.nn.softplus, gammaln=jax.scipy.special.gammaln)

    def model() -> None:
        standard = numpyro.sample("standard", dist.ImproperUniform(dist.constraints.real, (), data["fixed"].shape[1:]))
        sd = numpyro.sample("sd", dist.HalfNormal(2.5).expand([size]))
        v, own = numpyro.sample("v", dist.Normal().expand([size, int(data["group"].max()) + 1])), {}
        if size == 2:
            own["cor"] = numpyro.sample("cor", dist.Uniform(-1, 1))
        if data["family"] == "negative_binomial":
            own["shape"] = numpyro.sample("shape", dist.Gamma(2, 0.1))
        if data["inflated"]:
            own["zi"] = numpyro.sample("zi", dist.Uniform(0, 1))
        if thresholds:
            ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (thresholds,))
            own["thresholds"] = numpyro.sample("thresholds", ordered)
        density, theta = log_joint(data, standard, sd, v, own, xp)
        numpyro.factor("density", density)
        numpyro.deterministic("theta", theta)

    kernel = NUTS(model, init_strategy=init_to_uniform(radius=0.5))
    start = kernel.init(jax.random.PRNGKey(0), WARM_UP, None, (), {})  # Once, since each call compiles.
    starts = [start._replace(rng_key=jax.random.PRNGKey(chain)) for chain in range(CHAINS)]
    constrain = kernel.postprocess_fn((), {})

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, (constrain(state.z)["theta"], state.num_steps)

    # `MCMC.run` compiles at every call, so the loop is compiled here, ahead of the clock.
    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(starts[0]).compile()
    began = time.process_time()
    thetas, steps = (np.array(part, dtype=float) for part in zip(*map(loop, starts), strict=True))
    return time.process_time() - began, thetas[:, WARM_UP:], steps


if __name__ == "__main__":
    from arviz.stats.diagnostics import ess

    sample = {"nutpie": with_nutpie, "numpyro": with_numpyro}[sys.argv[1]]
    for path in sys.argv[4:]:
        seconds, thetas, steps = sample(dict(np.load(path)), int(sys.argv[2]), int(sys.argv[3]))
        found = {"seconds": seconds, "kept_share": float(steps[:, WARM_UP:].sum() / steps.sum())}
        for kind in ("bulk", "tail"):
            found[kind] = min(float(ess(each, method=kind)) for each in thetas.transpose(2, 0, 1))
        print(json.dumps({**found, "means": thetas.mean(axis=(0, 1)).tolist()}), flush=True)
