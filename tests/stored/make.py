"""Stores runs of every kind with the installed release: `python -m tests.stored.make COMMIT`.

An archive that a release has written is never made again, since every later release must resume what is in it.
Each case has a finished run, an interrupted one, and the summary of a long run to say what its posterior is.
`answers.json` holds what `predict`, `compare` and `export` gave on the finished run, where its kind has them.
"""

import contextlib
import json
import shutil
import signal
import sys
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import yaml

import bpm_cli
from bpm_cli.execution import runner
from tests.stored.answers import answers

MCMC = {"iterations": 120, "burn_in": 100, "chains": 3}
STOPS = {0: 110, 1: 37}  # One chain is past its burn-in, one is in it, and the third has not begun.
PAPER = [{"sampler": "cpm", "N": 8, "correlation": 0.9}, {"numbers": "rqmc", "N": 8, "G": 4}]
RULES = [{"name": "static", "N": "static", "G": 4}, {"name": "adaptive", "N": "adaptive", "G": 4}]
ROWS, SERIES = {"path": "rows.csv"}, {"path": "series.csv"}


def panel(formula, family, **keys):
    return {"model": {"kind": "panel", "formula": formula, "family": family, **keys}, "data": ROWS}


def series(formula, family, **keys):
    return {"model": {"kind": "state_space", "formula": formula, "family": family, **keys}, "data": SERIES}


def custom(name, size):
    return {"model": {"kind": "custom", "file": f"{name}.py"}, "data": {"simulate": {"size": size}}}


def outbreak(**keys):
    flows = {"infection": {"from": "S", "to": "I", "rate": "beta * I / N"}, "recovery": {"from": "I", "rate": "gamma"}}
    model = {"kind": "compartments", "time": "day", "start": 0, "step": 1, "constants": {"N": 500}, "flows": flows}
    model |= {"initial": {"S": "N - 10", "I": 10}, "observe": {"cases": "poisson(0.6 * infection + 0.1)"}}
    priors = {"beta": "log_normal(-0.5, 0.3)", "gamma": "log_normal(-1.4, 0.2)"}
    return {"model": model | keys, "data": {"path": "outbreak.csv"}, "priors": priors}


def crossed(formula, family, **keys):
    return panel(formula, family, **keys) | {"data": {"path": "crossed.csv"}}


def choice(formula, **keys):
    simulate = {"panels": 15, "situations": 5, "alternatives": 3}
    return panel(formula, "choice", situation="task", **keys) | {"data": {"simulate": simulate}}


CASES = {
    "toy": {"model": {"kind": "toy", "variance": 4}, "methods": [{"N": 1, "G": 4}, {"sampler": "ipm", "N": 4}]},
    "panel_fitted": panel("count ~ x + arm + (1 | id)", "poisson"),
    "panel_prior": panel("count ~ x + (1 | id)", "poisson", importance="prior") | {"methods": PAPER + RULES},
    "panel_slope": panel("count ~ x + (1 + x | id)", "negative_binomial") | {"priors": {"sd": "half_normal(1)"}},
    "panel_binomial": panel("count ~ x + (1 | id)", "binomial", trials="trials"),
    "panel_gaussian": panel("level ~ x + (1 | id)", "gaussian"),
    "panel_simulated": panel("y ~ x + (1 | id)", "bernoulli") | {"data": {"simulate": {"panels": 25}}},
    "series_fitted": series("count ~ x", "negative_binomial"),
    "series_laplace": series("count ~ 1", "poisson", importance="laplace") | {"methods": PAPER},
    "series_filter": series("change ~ 1", "volatility", estimator="particle_filter"),
    "diffusion": {
        "model": {"kind": "diffusion", "column": "rate", "scale": 0.01, "M": 4, "time": False, "delta": "1/12"},
        "data": SERIES,
    },
    "subsampling_data": {
        "model": {"kind": "subsampling", "column": "level", "control_variates": "data", "clusters": 40},
        "data": {"path": "tall.csv"},
    },
    "subsampling_signed": {
        "model": {"kind": "subsampling", "formula": "y ~ level", "family": "bernoulli", "estimator": "block_poisson"},
        "data": {"path": "tall.csv"},
    },
    "abc": {"model": {"kind": "abc", "column": "change", "epsilon": 1}, "data": SERIES},
    "custom": custom("custom_mixed_logit", 10),
    "custom_abc": custom("custom_abc", 30),
    "custom_state_space": custom("custom_state_space", 20),
    "custom_panel": custom("custom_panel", 8) | {"priors": {"sd": "half_normal(0.5)"}},
    "crossed_fitted": crossed("count ~ x + (1 | id) + (1 | item)", "poisson"),
    "crossed_slope": crossed("yes ~ x + (1 + x | id) + (1 | item)", "bernoulli") | {"priors": {"sd": "half_normal(1)"}},
    "crossed_gaussian": crossed("level ~ x + (1 | id) + (1 | item)", "gaussian"),
    "crossed_exact": crossed("level ~ x + (1 | id) + (1 | item)", "gaussian", dispersion="~ x"),
    "crossed_heavy_prior": crossed("level ~ x + (1 | id) + (1 | item)", "gaussian")
    | {"priors": {"x": "student_t(3, 0, 1)"}},
    "panel_coefficients_in_u": crossed("count ~ x + (1 | id)", "poisson", coefficients="u"),
    "panel_no_groups": crossed("count ~ x", "poisson"),
    "panel_wide": crossed("wide ~ x + (1 + x | id)", "bernoulli") | {"priors": {"sd": "half_normal(3)"}},
    "panel_ordinal": crossed("grade ~ x + (1 | id)", "cumulative"),
    "panel_zero_inflated": crossed("sparse ~ x + (1 | id)", "poisson", zi="~ 1"),
    "choice": choice("chosen ~ price + time + (price + time || person)", negative=["price"], price="price"),
    "choice_fixed": choice("chosen ~ price + time"),
    "compartments": outbreak(derived={"R0": "beta / gamma"}),
}


def write_data():
    generator = np.random.default_rng(1)
    owner, x = generator.permutation(np.arange(72) % 12), generator.normal(2, 1, 72).round(2)
    predictor = 0.4 * x + generator.normal(0, 0.6, 12)[owner]
    rows = {"id": owner, "x": x, "arm": np.where(owner % 2, "a", "b"), "count": generator.poisson(np.exp(predictor))}
    pd.DataFrame(rows | {"trials": 30, "level": generator.normal(predictor).round(2)}).to_csv("rows.csv", index=False)

    states = np.zeros(600)
    for step in range(1, len(states)):
        states[step] = 0.7 * states[step - 1] + generator.normal(0, 0.5)
    tall = {"level": states.round(2), "y": (states > generator.logistic(size=len(states))).astype(int)}
    pd.DataFrame(tall).to_csv("tall.csv", index=False)

    # The dates have gaps and run backwards, which a run that was not told of them must go on ignoring.
    days, states = np.sort(generator.choice(55, 40, replace=False))[::-1], states[:40]
    columns = {"date": np.datetime64("2020-01-01") + days, "x": x[:40], "rate": (5 * np.exp(states / 4)).round(3)}
    columns |= {"count": generator.poisson(np.exp(1.5 + states)), "change": generator.normal(0, np.exp(states))}
    pd.DataFrame(columns).round({"change": 3}).to_csv("series.csv", index=False)

    owner, item, x = np.arange(96) % 12, np.arange(96) // 12, generator.normal(size=96).round(2)
    effects = generator.normal(size=12)[owner]
    predictor = 0.5 + 0.4 * x + 0.6 * effects + generator.normal(0, 0.5, 8)[item]
    rows = {"id": owner, "item": item, "x": x, "count": generator.poisson(np.exp(predictor))}
    rows["level"] = generator.normal(predictor, 0.7).round(2)
    rows["yes"] = (predictor > generator.logistic(size=96)).astype(int)
    rows["wide"] = (x + 3 * effects > generator.logistic(size=96)).astype(int)
    rows["grade"] = np.digitize(predictor + generator.logistic(size=96), [-0.5, 0.5, 1.5]) + 1
    rows["sparse"] = generator.poisson(np.exp(1 + predictor)) * (generator.random(96) > 0.3)
    pd.DataFrame(rows).to_csv("crossed.csv", index=False)

    cases = [8, 15, 27, 41, 52, 44, 30, 19, 9, 5]
    pd.DataFrame({"day": 2 * np.arange(1, 11), "cases": cases}).to_csv("outbreak.csv", index=False)


def stopping(advance):
    def advance_a_little(plans, task, interrupted):
        last = task.plan_index == len(plans) - 1 and task.chain == max(STOPS)
        outcome = advance(plans, replace(task, schedule=replace(task.schedule, iterations=STOPS[task.chain])))
        if last:
            signal.raise_signal(signal.SIGINT)
        return outcome

    return advance_a_little


def in_turn(self, left, schedule, *_):
    key = next(key for key, checkpoint in self.checkpoints.items() if key[1] in STOPS and not checkpoint.done)
    return [runner.Task(*key, self.seed, schedule, None, 60.0)]


def store(name, config):
    Path(f"{name}.yaml").write_text(yaml.safe_dump(config | {"mcmc": MCMC}))
    options = {"config": f"{name}.yaml", "jobs": 1, "quiet": True}
    with mock.patch("bpm_cli.results.pages.run_page", return_value=None):  # The page would show this folder's path.
        bpm_cli.run(**options, out=f"{name}/finished")
    with (
        mock.patch.object(runner, "advance", stopping(runner.advance)),
        mock.patch.object(runner.Runner, "_tasks", in_turn),
        contextlib.suppress(bpm_cli.BpmError),
    ):
        bpm_cli.run(**options, out=f"{name}/interrupted")
    longer = {"mcmc.iterations": 8000, "mcmc.burn_in": 1000}
    bpm_cli.run(**options, overrides=longer).summary.to_csv(f"{name}/posterior.csv", index=False)
    filled = Path(name, "finished", "config.yaml")
    filled.write_text(filled.read_text().replace(str(Path.cwd()), "../.."))
    Path(name, "answers.json").write_text(json.dumps(answers(Path(name, "finished"))))


if __name__ == "__main__":
    from bpm_cli.shipped import CONFIGS

    archive = Path(__file__).resolve().with_name(f"release-{sys.argv[1]}.zip")
    with zipfile.ZipFile(archive, "x", zipfile.ZIP_LZMA) as members, tempfile.TemporaryDirectory() as folder:
        with contextlib.chdir(folder):
            write_data()
            for source in CONFIGS.glob("custom_*.py"):
                shutil.copy(source, ".")
            for case in CASES.items():
                store(*case)
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file() and path.name != ".bpm-lock" and path.suffix != ".pyc":
                assert folder.encode() not in path.read_bytes(), path
                members.write(path, path.relative_to(folder))
