"""A script that uses every public name and argument of releases a1f56c5 and 46b06a3. It must keep running as it is."""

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

# The names that 46b06a3 added.
rows = pd.DataFrame({"group": np.arange(36) % 6, "x": np.linspace(-1, 1, 36)})
rows["y"] = np.random.default_rng(2).poisson(np.exp(1 + rows["x"] + rows["group"] / 6))
short = {"mcmc.iterations": 300, "mcmc.chains": 2}
how = {"seed": 3, "overrides": short, "jobs": 1, "scheduler": None, "resume": False, "overwrite": False, "quiet": True}
sloped = bpm_cli.fit(
    formula="y ~ x + (1 | group)", data=rows, family="poisson", priors={"sd": "half_normal(1)"}, out="sloped", **how
)
level = bpm_cli.fit("y ~ 1 + (1 | group)", rows, "poisson", offset="0 * x", **how)
assert isinstance(sloped, Results) and isinstance(sloped.failed_checks, list) and "<table" in sloped._repr_html_()

predictions = bpm_cli.load(folder="sloped", data=rows).predict(frame=rows.head(3), ahead=None, quiet=True)
assert list(predictions)[:8] == [*rows, "mean", "q2.5", "q97.5", "predicted_q2.5", "predicted_q97.5"]
assert isinstance(predictions.attrs["notes"], list) and isinstance(predictions.attrs["warnings"], list)

ranking = bpm_cli.compare({"level": level, "sloped": "sloped"}, data=rows, quiet=True)
assert list(ranking["model"]) == ["sloped", "level"]
assert list(ranking)[:6] == ["model", "elpd_loo", "se", "elpd_diff", "se_diff", "log_marginal_likelihood"]
assert len(bpm_cli.compare(sloped, level, quiet=True)) == len(bpm_cli.compare([sloped, level], quiet=True)) == 2

exported = sloped.to_arviz(log_likelihood=True, integrated=False)
assert exported["log_likelihood"]["y"].shape[-1] == 36 and "x" in exported["posterior"]

nonlinear = bpm_cli.PanelModel(
    parameters={"level": "normal(1, 2)", "slope": {"prior": "normal(0, 2)", "low": -5, "high": 5, "start": 1}},
    log_density=lambda p, data: data.y * (p.level + p.slope * data.x) - np.exp(p.level + p.slope * data.x),
    group="group",
    varying=["level"],
    correlated=False,
    prepare=None,
    simulate=None,
)
assert "sd_group__level" in "\n".join(bpm_cli.check(nonlinear, rows))

timed = StateSpaceModel(
    parameters={"mu": "normal(0, 10)"},
    initial=lambda theta, u, data: theta[0] + u,
    transition=lambda theta, x, u, t, data: x + 0.1 * u,
    observation=lambda theta, x, t, data: -0.5 * ((data.y[t] - x) / 1.5) ** 2,
    time="day",
)
assert "mu" in "\n".join(bpm_cli.check(timed, frame.assign(day=np.arange(12))))
