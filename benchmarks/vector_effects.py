"""The mixed logit and a `PanelModel` against NUTS, the updates against each other, and growth with the people.

Our figure is the default run's `ess_per_second` at a target ESS of 3,000, set-up included and compiling left out.
NUTS runs 2 chains after 300 warm-up draws, in the form that was quickest of six: nutpie, its low-rank variant or
NumPyro, centred or not. `--all-peers` tries all six. Its means must agree with ours. The choice sets of unequal size
are the electricity data less a random third of the rejected rows, with three tastes. Each update has its N, and its
G or correlation, tuned automatically, and is scored by its sampling alone. Growth is measured on simulated data.
"""

import json
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd

import bpm_cli
from benchmarks.harness import ROOT, SHARED, Row, record, run_process

UNIT = "ESS a second"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
TASTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
UPDATES = [
    {"name": "IPM", "sampler": "ipm", "numbers": "mc"},
    {"name": "CPM", "sampler": "cpm", "numbers": "mc"},
    {"name": "BPM-MC", "sampler": "bpm", "numbers": "mc"},
    {"name": "BPM-RQMC", "sampler": "bpm", "numbers": "rqmc"},
]


def fit(config: dict, frame: pd.DataFrame | None = None, ess: int = 3000) -> bpm_cli.Results:
    return bpm_cli.run({"mcmc": {"target_ess": ess}} | config, frame, jobs=1, quiet=True)


def speed(results: bpm_cli.Results) -> float:
    return float(results.performance["ess_per_second"][0])


def peer(name: str, form: str, draws: int, arrays: dict[str, Any]) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", **arrays)
        command = sys.executable, ROOT / "benchmarks/peers/vector_effects.py", name, path, str(draws), form
        return json.loads(run_process(*command, environment=ONE_THREAD).output.splitlines()[-1])


def nuts(best: tuple[str, str], draws: int, arrays: dict[str, Any], summary: pd.DataFrame) -> tuple[str, float]:
    forms = product(("nutpie", "low_rank", "numpyro"), ("centred", "plain")) if "--all-peers" in sys.argv else [best]
    speeds = {}
    for name, form in forms:
        found = peer(name, form, draws, arrays)
        # A peer that samples another posterior would make the comparison meaningless.
        assert (abs(summary["mean"] - found["means"]) < summary["sd"] * (0.1 + 5 / found["bulk"] ** 0.5)).all(), name
        speeds[f"NUTS ({name}, {form})"] = found["bulk"] / found["seconds"]
    print(speeds, file=sys.stderr)
    return max(speeds.items(), key=lambda pair: pair[1])


def logit(tastes: list[str], bar: str = "||", **more: str) -> dict:
    terms = " + ".join(["0", *tastes])
    model = {"kind": "panel", "formula": f"choice ~ {terms} + ({terms} {bar} id)", "family": "choice"}
    priors = {"coefficients": "normal(0, 10)", "sd": "half_normal(2.5)"}
    return {"model": model | {"situation": "chid", **more}, "priors": priors}


def logit_arrays(frame: pd.DataFrame, tastes: list[str]) -> dict[str, Any]:
    chosen, rest = frame[frame.choice == 1].set_index("chid"), frame[frame.choice == 0]
    depth = chosen.groupby("id").cumcount()[rest.chid].to_numpy()
    places = rest.groupby("chid").cumcount().to_numpy(), depth, pd.factorize(rest.id)[0]
    absent = np.full([each.max() + 1 for each in places], -100.0)
    gaps, size = np.zeros((len(tastes), *absent.shape)), len(tastes)
    absent[places], gaps[:, *places] = 0, (rest[tastes].to_numpy() - chosen.loc[rest.chid, tastes].to_numpy()).T
    priors = {"prior": np.tile([[0.0], [10.0]], size), "widths": np.full(size, 2.5)}
    return {"gaps": gaps, "absent": absent, "shape": [size, absent.shape[-1], 0], **priors}


def electricity() -> Iterator[Row]:
    frame = pd.read_csv(SHARED / "data/electricity.csv")
    fit(logit(TASTES), frame[:960], 100)  # Imports what set-up needs.
    results = fit(logit(TASTES), frame)
    best = nuts(("numpyro", "plain"), 700, logit_arrays(frame, TASTES), results.summary)
    yield Row("Mixed logit, electricity", UNIT, speed(results), *best, headline=True)
    correlated = speed(fit(logit(TASTES, "|"), frame, 1000))
    yield Row("Mixed logit, electricity, six correlated tastes", UNIT, correlated, "independent ones", speed(results))
    long = {"X": frame[TASTES], "y": frame.choice, "ids": frame.chid, "panels": frame.id, "alts": frame.alt}
    seconds = results.summary["ess_bulk"].min() / speed(results)
    yield Row("Mixed logit, electricity", "s", seconds, "xlogit's estimates", peer("xlogit", "", 0, long)["seconds"])
    frame = frame[(frame.choice == 1) | (np.random.default_rng(1).random(len(frame)) > 1 / 3)]
    results = fit(logit(TASTES[1:4]), frame)
    best = nuts(("numpyro", "plain"), 700, logit_arrays(frame, TASTES[1:4]), results.summary)
    yield Row("Mixed logit, choice sets of unequal size", UNIT, speed(results), *best)


def updates() -> Iterator[Row]:
    config = logit(TASTES) | {"methods": UPDATES, "mcmc": {"iterations": 5000, "burn_in": 300}}
    results = fit(config, pd.read_csv(SHARED / "data/electricity.csv"))
    table = results.performance.set_index("method")
    print(table[["G", "N_mean", "acceptance", "iact", "cpu_seconds", "tnv_ratio"]], file=sys.stderr)
    speeds = results.summary.groupby("method")["ess_bulk"].min() / (4 * table["cpu_seconds"])
    for name in table.index[1:]:
        yield Row(f"Mixed logit, electricity, {name}", UNIT, speeds[name], "IPM", speeds["IPM"])


def concentration(p: Any, data: Any) -> Any:
    ka, volume = np.exp(p.log_ka), np.exp(p.log_v)
    k = np.exp(p.log_cl) / volume
    mean = data.Dose * ka / (volume * (ka - k)) * (np.exp(-k * data.Time) - np.exp(-ka * data.Time))
    return -0.5 * ((data.conc - mean) / p.sigma) ** 2 - np.log(p.sigma)


def theophylline() -> Iterator[Row]:
    frame = pd.read_csv(SHARED / "data/theophylline.csv")
    centres = {"log_ka": 0.5, "log_cl": -3, "log_v": -0.7}
    parameters = {name: f"normal({centre}, 1)" for name, centre in centres.items()} | {"sigma": "half_normal(2.5)"}
    plain = bpm_cli.PanelModel(parameters=parameters, group="Subject", varying=[*centres], log_density=concentration)
    models = {"Numba": replace(plain, log_density=numba.njit(concentration)), "NumPy": plain}
    fit({"model": plain}, frame, 100)  # Imports what set-up needs.
    runs = {name: fit({"model": model, "priors": {"sd": "half_normal(1)"}}, frame) for name, model in models.items()}
    arrays = {name.lower(): frame[name].to_numpy().reshape(12, -1).T for name in ("Dose", "Time", "conc")}
    arrays |= {"shape": [3, 12, 1], "prior": [[*centres.values()], [1, 1, 1]], "widths": [1, 1, 1, 2.5]}
    best = nuts(("nutpie", "centred"), 3000, arrays, runs["Numba"].summary.iloc[[0, 1, 2, 4, 5, 6, 3]])
    for name, results in runs.items():
        yield Row(f"PanelModel, theophylline, {name}", UNIT, speed(results), *best)


def growth() -> Iterator[Row]:
    model = {"kind": "panel", "family": "choice", "situation": "task"}
    model["formula"] = "chosen ~ 0 + a + b + c + (0 + a + b + c || person)"
    configs = [{"model": model, "data": {"simulate": {"panels": count}}} for count in (300, 3000)]
    fit(configs[0], ess=100)
    seconds, peaks = [1000 / speed(fit(config, ess=1000)) for config in configs], []
    for config in configs:
        tracemalloc.start()
        fit(config | {"mcmc": {"iterations": 400, "burn_in": 100}})
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    yield Row("Mixed logit, 3,000 people", "s for ESS 1,000", seconds[1], "300 people", seconds[0])
    yield Row("Mixed logit, 3,000 people", "MB", peaks[1], "300 people", peaks[0])


def measure() -> Iterator[Row]:
    parts = [electricity, updates, theophylline, growth]
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        yield from part()


if __name__ == "__main__":
    record(measure())
