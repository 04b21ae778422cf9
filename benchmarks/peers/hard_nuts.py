"""NUTS on the hard posteriors: `hard_nuts.py nutpie|numpyro MODEL.npz DRAWS`.

Theta has bpm's layout and priors, which the file gives as the rows of its parameter space. NUTS is helped: it starts at
the posterior's mean, and moves theta along the axes of its covariance. One chain runs. Warm-up is timed and compiling
is not. Prints the CPU time, the means of theta and its least bulk ESS.
"""

import json
import sys
import time
from types import SimpleNamespace
from typing import Any

import numpy as np

WARM_UP = 300
LOW, HIGH, FORM, FIRST, SECOND, THIRD = range(6)
NORMAL, STUDENT, LOG_NORMAL, BETA = 1, 2, 5, 6


def constrained(lib: SimpleNamespace, data: dict, free: Any) -> tuple[Any, Any]:
    """Theta and its log prior with the Jacobian. A bounded parameter is positive, or between -1 and 1."""
    rows, xp = data["rows"], lib.xp
    positive = 1.0 * (rows[:, LOW] == 0)
    within = 1.0 * (rows[:, LOW] == -1)
    theta = positive * xp.exp(positive * free) + within * xp.tanh(free) + (1 - positive - within) * free
    total = (positive * free).sum() + xp.log1p(-((within * theta) ** 2)).sum()
    stated = xp.dot(data["centring"], theta)
    for form in np.unique(rows[:, FORM]):
        own = np.flatnonzero(rows[:, FORM] == form)
        value, (first, second, third) = stated[own], rows[own, FIRST : THIRD + 1].T
        if form == NORMAL:
            total -= (((value - first) / second) ** 2).sum() / 2
        elif form == STUDENT:
            total -= ((third + 1) * xp.log1p(((value - first) / second) ** 2 / third)).sum() / 2
        elif form == LOG_NORMAL:
            total -= (xp.log(value) + ((xp.log(value) - first) / second) ** 2 / 2).sum()
        elif form == BETA:
            total += ((first - 1) * xp.log1p(-(value**2))).sum()
    return theta, total


def effects_of(xp: Any, block: Any, values: Any, size: int, centred: bool) -> tuple[list, Any]:
    """Each effect's levels and their log prior, from a block of sds and canonical partial correlations."""
    factor = {(row, row): block[row] for row in range(size)}
    for place, (column, row) in enumerate(zip(*np.triu_indices(size, 1), strict=True), start=size):
        factor[row, column] = block[place] * factor[row, row]
        factor[row, row] = factor[row, row] * xp.sqrt(1 - block[place] ** 2)
    if not centred:
        effects = [sum(factor[row, column] * values[column] for column in range(row + 1)) for row in range(size)]
        return effects, -(values**2).sum() / 2
    white: list = []
    for row in range(size):
        white.append((values[row] - sum(factor[row, at] * white[at] for at in range(row))) / factor[row, row])
    total = -sum((white[row] ** 2 / 2 + xp.log(factor[row, row])).sum() for row in range(size))
    return [values[row] for row in range(size)], total


def log_posterior(lib: SimpleNamespace, data: dict, flat: Any) -> tuple[Any, Any]:
    xp, kind, y, used = lib.xp, str(data["kind"]), data["y"], len(data["centre"])
    theta, total = constrained(lib, data, data["centre"] + xp.dot(data["axes"], flat[:used]))
    if kind == "series":
        level, phi, sigma, states = theta[0], theta[1], theta[2], flat[used:]  # The states are in units of sigma.
        total += (xp.log1p(-(phi**2)) - (1 - phi**2) * states[0] ** 2) / 2
        total -= ((states[1:] - phi * states[:-1]) ** 2).sum() / 2
        return total - lib.softplus((1 - 2 * y) * (level + sigma * states)).sum(), theta
    parts = []
    for first, size, count, centred in data["parts"].tolist():
        values = flat[used : used + size * count].reshape((size, count))
        effects, log_prior = effects_of(xp, theta[first:], data["unit"] * values if centred else values, size, centred)
        parts.append(effects)
        total += log_prior
        used += size * count
    if kind == "choice":  # The first taste is negative and lognormal.
        tastes = [theta[index] + effect for index, effect in enumerate(parts[0])]
        tastes[0] = -xp.exp(tastes[0])
        gaps = sum(gap * taste for gap, taste in zip(data["gaps"], tastes, strict=True))
        return total - xp.log1p(xp.exp(gaps).sum(axis=0)).sum(), theta
    eta = xp.dot(data["fixed"], theta[: data["fixed"].shape[1]])
    for part, effects in enumerate(parts):
        for effect, column in zip(effects, data[f"loadings{part}"].T, strict=True):
            eta += column * effect[data[f"group{part}"]]
    dispersion = theta[int(data["dispersion"])]
    if kind == "gaussian":
        return total - ((y - eta) ** 2).sum() / (2 * dispersion**2) - len(y) * xp.log(dispersion), theta
    zeros = xp.dot(data["zi"], theta[data["zi_places"]])
    counts, repeats = np.unique(y, return_counts=True)
    total += (repeats * (lib.gammaln(counts + dispersion) - lib.gammaln(dispersion))).sum()
    odds = eta - xp.log(dispersion)
    log_counts = y * odds - (y + dispersion) * lib.softplus(odds)
    return total + (log_counts + (y == 0) * lib.softplus(zeros - log_counts) - lib.softplus(zeros)).sum(), theta


def start(data: dict) -> np.ndarray:
    latents = len(data["y"]) if str(data["kind"]) == "series" else data["parts"][:, 1] @ data["parts"][:, 2]
    return np.r_[np.zeros(len(data["centre"])), np.random.default_rng(0).normal(0, 0.3, latents)]


def with_nutpie(data: dict, draws: int) -> tuple[float, np.ndarray]:
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    lib, first = SimpleNamespace(xp=pt, softplus=pt.softplus, gammaln=pt.gammaln), start(data)
    with pm.Model() as model:
        density, theta = log_posterior(lib, data, pm.Flat("flat", shape=len(first)))
        pm.Potential("density", density)
        pm.Deterministic("theta", theta)
    compiled = nutpie.compile_pymc_model(model, var_names=["theta"], initial_points={"flat": first}, jitter_rvs=set())
    began = time.process_time()
    trace = nutpie.sample(compiled, draws=draws, tune=WARM_UP, chains=1, cores=1, seed=1, progress_bar=False)
    return time.process_time() - began, trace.posterior["theta"].to_numpy()[0]


def with_numpyro(data: dict, draws: int) -> tuple[float, np.ndarray]:
    import jax
    import jax.numpy as jnp
    from numpyro.infer import NUTS

    jax.config.update("jax_enable_x64", True)
    lib = SimpleNamespace(xp=jnp, softplus=jax.nn.softplus, gammaln=jax.scipy.special.gammaln)
    kernel = NUTS(potential_fn=lambda flat: -log_posterior(lib, data, flat)[0])
    first = kernel.init(jax.random.PRNGKey(1), WARM_UP, jnp.asarray(start(data)), (), {})

    def step(state: Any, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, log_posterior(lib, data, state.z)[1]

    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=WARM_UP + draws)[1]).lower(first).compile()
    began = time.process_time()
    thetas = np.array(loop(first)[WARM_UP:])
    return time.process_time() - began, thetas


if __name__ == "__main__":
    from arviz.stats.diagnostics import ess

    sample = {"nutpie": with_nutpie, "numpyro": with_numpyro}[sys.argv[1]]
    seconds, thetas = sample(dict(np.load(sys.argv[2])), int(sys.argv[3]))
    least = min(float(ess(each[np.newaxis])) for each in thetas.T)
    print(json.dumps({"seconds": seconds, "means": thetas.mean(axis=0).tolist(), "bulk": least}))
