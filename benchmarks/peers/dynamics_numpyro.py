"""NumPyro's NUTS on two dynamics models: `dynamics_numpyro.py MODEL DATA WARM_UP DRAWS`.

The outbreak's ODE takes 14 Runge-Kutta steps a week. Its log rates are centred, since the data pin them down, and
it has a dense mass matrix. Each chick's path is integrated by a Kalman filter, and its effects are non-centred.
Warm-up is timed, and compiling is not. Prints the CPU time and the draws.
"""

import json
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions, sample
from numpyro.infer import NUTS, init_to_median

_PARTS_OF_A_WEEK = 14


def _slopes(state: jax.Array, beta: jax.Array) -> jax.Array:
    infection, onset = beta * state[0] * state[2] / 52e6, 0.63 * state[1]
    return jnp.stack([-infection, infection - onset, onset - 0.93 * state[2], onset])


def _week(state: jax.Array, log_beta: jax.Array) -> tuple[jax.Array, jax.Array]:
    beta, h = jnp.exp(log_beta), 7 / _PARTS_OF_A_WEEK

    def part(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        first = _slopes(x, beta)
        second = _slopes(x + h / 2 * first, beta)
        third = _slopes(x + h / 2 * second, beta)
        return x + h / 6 * (first + 2 * second + 2 * third + _slopes(x + h * third, beta)), None

    state = jax.lax.scan(part, state.at[3].set(0.0), length=_PARTS_OF_A_WEEK)[0]
    return state, state[3]


def flu_walk(rows: pd.DataFrame) -> None:
    tau = sample("tau", distributions.HalfNormal(0.3))
    shape = sample("shape", distributions.LogNormal(3, 0.7))
    seed = jnp.exp(sample("log_seed", distributions.Normal(4.5, 1)))
    # The first distribution only gives the chain a start, and adds nothing to the density.
    logs = sample("logs", distributions.Normal(0.15, 0.01).expand([len(rows)]).mask(False))
    walk = distributions.Normal(0, tau).log_prob(jnp.diff(logs)).sum()
    numpyro.factor("walk", distributions.Normal(0.3, 0.3).log_prob(logs[0]) + walk)
    onsets = jax.lax.scan(_week, jnp.stack([0.85 * 52e6, seed, seed, 0.0]), logs)[1]
    sample("cases", distributions.NegativeBinomial2(0.1 * onsets, shape), obs=rows.cases.to_numpy())


def chicks(rows: pd.DataFrame) -> None:
    logs = np.log(rows.pivot(index="Time", columns="Chick", values="weight").reindex(range(22)).to_numpy()) - 3.7
    effects = {}
    for name in ("rate", "k"):
        sd = sample(f"sd_Chick__{name}", distributions.HalfNormal(0.1))
        normals = sample(f"z_{name}", distributions.Normal().expand(logs.shape[1:]))
        effects[name] = sample(name, distributions.Normal(0, 0.2)) + sd * normals
    tau = sample("tau", distributions.LogNormal(-3, 1))
    sigma = sample("sigma", distributions.LogNormal(-4, 0.5))

    def day(belief: tuple, row: tuple) -> tuple:
        (mean, variance), (y, is_seen) = belief, row
        total = variance + sigma**2
        gain = is_seen * variance / total
        density = is_seen * distributions.Normal(mean, jnp.sqrt(total)).log_prob(y)
        mean, variance, decay = mean + gain * (y - mean), (1 - gain) * variance, 1 - effects["k"]
        return (effects["rate"] + decay * mean, decay**2 * variance + tau**2), density.sum()

    start = jnp.zeros(logs.shape[1]), jnp.full(logs.shape[1], 0.05**2)
    numpyro.factor("weights", jax.lax.scan(day, start, (np.nan_to_num(logs), ~np.isnan(logs)))[1].sum())


def main() -> None:
    numpyro.enable_x64()
    name, path, warm_up, draws = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
    model = partial({"flu_walk": flu_walk, "chicks": chicks}[name], pd.read_csv(path))
    kernel = NUTS(model, init_strategy=init_to_median, dense_mass=name == "flu_walk")
    first = kernel.init(jax.random.key(1), warm_up, model_args=(), model_kwargs={})

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (), {})
        return state, state.z

    loop = jax.jit(lambda state, count: jax.lax.scan(step, state, length=count), static_argnums=1)
    compiled = loop.lower(first, warm_up + draws).compile()
    began = time.process_time()
    free = jax.block_until_ready(compiled(first)[1])
    seconds = time.process_time() - began
    values = jax.vmap(kernel.postprocess_fn((), {}))(free)
    kept = {key: np.asarray(each[warm_up:]).tolist() for key, each in values.items() if each.ndim == 1}
    print(json.dumps({"seconds": seconds, "draws": kept}))


if __name__ == "__main__":
    main()
