"""ODEs whose data come from SciPy's solver: an oscillator, an outbreak, and a drug in 6 to 16 subjects."""

import numpy as np
import pandas as pd
from scipy.integrate import odeint

from calibration.sweeps.problem import Kind, Problem, log_uniform, pick
from calibration.sweeps.unknowns import Unknowns

_TOLERANCE = 1e-10
_MODEL = {"kind": "dynamics", "time": "time", "start": 0}


def _oscillator(generator: np.random.Generator) -> Problem:
    """Predators and their prey, over two to six turns."""
    unknowns = Unknowns(generator)
    alpha, gamma = (unknowns.positive(name, generator.uniform(0.4, 1.2)) for name in ("alpha", "gamma"))
    beta, delta = (unknowns.positive(name, log_uniform(generator, 0.01, 0.1)) for name in ("beta", "delta"))
    prey = unknowns.positive("H0", gamma / delta * generator.uniform(0.7, 2))
    predators = unknowns.positive("L0", alpha / beta * generator.uniform(0.2, 0.5))
    sigma = unknowns.positive("sigma", generator.uniform(0.1, 0.3))
    times = np.arange(pick(generator, 21, 31, 41))
    path = odeint(
        lambda x, _: [(alpha - beta * x[1]) * x[0], (delta * x[0] - gamma) * x[1]],
        [prey, predators],
        times,
        rtol=_TOLERANCE,
    )
    frame = pd.DataFrame(generator.lognormal(np.log(path), sigma), columns=["prey", "predators"]).assign(time=times)
    states = {
        "H": {"initial": "H0", "drift": "(alpha - beta * L) * H"},
        "L": {"initial": "L0", "drift": "(delta * H - gamma) * L"},
    }
    observe = {"prey": "log_normal(log(H), sigma)", "predators": "log_normal(log(L), sigma)"}
    return unknowns.problem(_MODEL | {"states": states, "observe": observe}, frame, model_name="oscillator")


def _outbreak(generator: np.random.Generator) -> Problem:
    unknowns, size = Unknowns(generator), round(log_uniform(generator, 1e3, 1e6))
    beta = unknowns.positive("beta", generator.uniform(0.35, 0.7))
    seeds = unknowns.positive("seeds", log_uniform(generator, 1, 20))
    rho = unknowns.share("rho", generator.uniform(0.1, 0.8))
    shape = unknowns.positive("shape", log_uniform(generator, 4, 40))
    times = 4 * np.arange(26)

    def slopes(x: np.ndarray, _: float) -> list[float]:
        return [-beta * x[0] * x[1] / size, (beta * x[0] / size - 0.2) * x[1]]

    means = -rho * np.diff(odeint(slopes, [size, seeds], times, rtol=_TOLERANCE)[:, 0])
    frame = pd.DataFrame({"time": times[1:], "cases": generator.negative_binomial(shape, shape / (shape + means))})
    model = _MODEL | {"deterministic": True, "initial": {"S": size, "I": "seeds"}}
    model["flows"] = {
        "infection": {"from": "S", "to": "I", "rate": f"beta * I / {size}"},
        "recovery": {"from": "I", "rate": 0.2},
    }
    model["observe"] = {"cases": "negative_binomial(rho * infection, shape)"}
    return unknowns.problem(model, frame, model_name="outbreak")


def _drug(generator: np.random.Generator) -> Problem:
    """Three daily injections, with an elimination that may saturate."""
    unknowns, count = Unknowns(generator), int(generator.integers(6, 17))
    own = {}
    for name, mean in (("log_k", generator.uniform(-3, -1.8)), ("log_v", generator.uniform(1, 4))):
        unknowns.real(name, mean, (2, 3, 5))
        own[name] = generator.normal(mean, unknowns.positive(f"sd_id__{name}", generator.uniform(0.1, 0.4)), count)
    saturates = pick(generator, False, True)
    half = unknowns.positive("half", generator.uniform(50, 200)) if saturates else np.inf
    sigma = unknowns.positive("sigma", generator.uniform(0.05, 0.3))
    amounts, days = np.zeros(count), []
    for _ in range(3):
        hours = [0, 2, 9, 24]
        path = odeint(lambda x, _: -np.exp(own["log_k"]) * x / (1 + x / half), amounts + 100, hours, rtol=_TOLERANCE)
        amounts = path[-1]
        days.append(path[1:])
    seen = generator.lognormal(np.log(np.vstack(days)) - own["log_v"], sigma).T
    times = [0, 2, 9, 24, 26, 33, 48, 50, 57, 72]
    frame = pd.DataFrame({"id": np.repeat(np.arange(count), len(times)), "time": np.tile(times, count)})
    frame = frame.assign(amt=100 * (frame.time == 0), ii=24, addl=2, dv=np.insert(seen, 0, np.nan, axis=1).ravel())
    model = _MODEL | {"group": "id", "varying": list(own), "doses": {"amount": "amt", "into": "x"}}
    model["states"] = {"x": {"drift": "-exp(log_k) * x" + (" / (1 + x / half)" if saturates else "")}}
    model["observe"] = {"dv": "log_normal(log(x) - log_v, sigma)"}
    return unknowns.problem(model, frame, model_name="saturating drug" if saturates else "drug")


KINDS = [
    Kind("ode_oscillator", "wide_priors", 15, _oscillator),
    Kind("ode_outbreak", "wide_priors", 10, _outbreak),
    Kind("ode_drug", "wide_priors", 10, _drug),
]
