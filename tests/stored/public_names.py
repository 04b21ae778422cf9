"""A user's script that uses every public name and argument of release 0.1.0. It must keep running as it is."""

import numpy as np
import pandas as pd

import bpm_cli
from bpm_cli import BpmError, CustomModel, InputError, Results, RunError, SimulatorModel, StateSpaceModel, Tuned

frame = pd.DataFrame({"y": np.random.default_rng(1).normal(3, 1.5, 12)})
shared = {
    "parameters": {"mu": {"prior": "normal(0, 10)", "low": -20, "high": 20, "start": 1}},
    "dimension": 1,
    "uniform": False,
    "prepare": lambda table: {"y": table["y"].to_numpy()},
    "simulate": lambda theta, size, generator: {"y": generator.normal(theta[0], 1.5, size)},
}
estimator = CustomModel(
    log_estimate=lambda theta, u, data: -0.5 * (data.y[:, None] - theta[0] - u[0]) ** 2,
    units=lambda data: len(data.y),
    averaging="within_units",
    smooth=True,
    **shared,
)
simulator = SimulatorModel(
    simulator=lambda theta, u, data: theta[0] + 1.5 * u[0],
    summaries=lambda values: [values.mean()],
    observed=lambda data: data.y,
    epsilon=0.5,
    scales=[0.4],
    units=12,
    **shared,
)
series = StateSpaceModel(
    initial=lambda theta, u, data: theta[0] + u[0],
    transition=lambda theta, x, u, t, data: x + 0.1 * u[0],
    observation=lambda theta, x, t, data: -0.5 * ((data.y[t] - x) / 1.5) ** 2,
    steps=12,
    **shared,
)
for model in (simulator, series):
    assert "mu" in "\n".join(bpm_cli.check(config=model, data=frame, overrides={"seed": 2}))

config = {"model": estimator, "methods": [{"name": "BPM", "N": 8, "G": 3}], "mcmc": {"chains": 2, "burn_in": 100}}
options = {"data": frame, "overrides": {"mcmc.iterations": 400}, "overwrite": False, "quiet": True}
tuned = bpm_cli.tune(config=config, out="tuned", **options)
assert isinstance(tuned, Tuned)
assert tuned.tuning["N_mean"][0] == tuned.config["methods"][0]["N"] == 8 and isinstance(tuned.notes, list)

results = bpm_cli.run(config=config, out="run", jobs=1, scheduler=None, resume=False, **options)
loaded = bpm_cli.load(folder="run")
for each in (results, loaded):
    assert isinstance(each, Results) and each.methods == ["BPM"] and each.folder.name == "run"
    assert abs(each.summary["mean"][0] - frame["y"].mean()) < each.summary["sd"][0]
    assert (len(each.performance), len(each.chains), len(each.table(name="chains"))) == (1, 2, 2)
    assert "achieved_variance" in each.tuning and each.warnings == each.record["warnings"]
    assert each.config["mcmc"]["iterations"] == 400 and each.record["versions"]["bpm"] == bpm_cli.__version__
    assert each.draws(method="BPM")["mu"].shape == each.sample_stats(method="BPM")["log_likelihood_estimate"].shape

assert issubclass(InputError, BpmError) and issubclass(RunError, BpmError)
