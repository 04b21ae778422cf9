"""NumPyro's NUTS on a stochastic volatility model: `volatility_numpyro.py SETTINGS`.

The states are non-centred, which mixes far better than the centred form. Only sampling is timed: compiling
and warm-up are free. Prints the CPU time and the chain.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

NAMES = ("Intercept", "phi", "sigma")


def model(returns: jax.Array) -> None:
    level = numpyro.sample("Intercept", distributions.Normal(0, 10))
    phi = numpyro.sample("phi", distributions.Uniform(-1, 1))
    sigma = numpyro.sample("sigma", distributions.HalfNormal(2.5))
    shocks = sigma * numpyro.sample("normals", distributions.Normal().expand(returns.shape))
    shocks = shocks.at[0].divide(jnp.sqrt(1 - phi**2))
    _, states = jax.lax.scan(lambda state, shock: (phi * state + shock,) * 2, 0.0, shocks)
    numpyro.sample("returns", distributions.Normal(0, jnp.exp((level + states) / 2)), obs=returns)


def main() -> None:
    settings = json.loads(Path(sys.argv[1]).read_text())
    returns = jnp.array(settings["returns"])
    start = dict(zip(NAMES, settings["theta"], strict=True), normals=jnp.zeros(len(returns)))
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    warm = MCMC(kernel, num_warmup=1000, num_samples=1, progress_bar=False)
    warm.warmup(jax.random.key(1), returns)

    def step(state: tuple, _: None) -> tuple:
        state = kernel.sample(state, (returns,), {})
        return state, jnp.stack([state.z[name] for name in NAMES])

    # `MCMC.run` compiles at every call, so the loop is compiled here, ahead of the clock.
    loop = jax.jit(lambda state: jax.lax.scan(step, state, length=settings["draws"])[1])
    compiled = loop.lower(warm.post_warmup_state).compile()
    began = time.process_time()
    free = np.asarray(compiled(warm.post_warmup_state), dtype=float)
    seconds = time.process_time() - began
    draws = np.column_stack([free[:, 0], np.tanh(free[:, 1] / 2), np.exp(free[:, 2])])
    print(json.dumps({"seconds": seconds, "draws": [draws.tolist()]}))


if __name__ == "__main__":
    main()
