"""The paper's other examples: subsampling, the diffusion, ABC and the state space model."""

import math

import numpy as np
import pandas as pd

from bpm_cli.models.base import Request
from bpm_cli.paper import verdicts
from bpm_cli.paper.bench import Bench
from bpm_cli.paper.comparison import beats, compared, measures, row_of
from bpm_cli.paper.published import published
from bpm_cli.paper.section import COMPARISON, Section
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.workflow.prepare import Prepared

_STATE_SPACE_IPM_SAMPLES = 3500


def subsampling(bench: Bench) -> Section:
    runs, tables, findings = [], [], []
    for model, printed in published("subsampling").items():
        config = f"subsampling_{model.lower()}"
        runs.append(bench.run(config, config, {"mcmc.chains": 2}, 600))
        table = compared(measures(runs[-1]), "BPM", printed)
        table.insert(0, "model", model)
        tables.append(table)
        findings += [beats(table, "BPM", "CPM", column, f" on {model}") for column in ("cpu_seconds", "tnv")]
    return Section(
        "Table 3. Data subsampling",
        "Two AR(1) series with Student-t errors. The estimator is the paper's, which is slightly biased. "
        f"CPM also moves one random number for every observation. {runs[0].lengths}.",
        bench.data_label("subsampling_m1"),
        pd.concat(tables, ignore_index=True),
        {"model": "Model", **COMPARISON},
        findings,
        runs,
    )


def diffusion(bench: Bench) -> Section:
    run = bench.run("diffusion", "diffusion", {}, 500)
    table = compared(measures(run), "BPM", published("diffusion"))
    return Section(
        "Table 4. Diffusion process",
        f"{run.results.record['model']}. A sample is one bridge. {run.lengths}.",
        bench.data_label("diffusion"),
        table,
        COMPARISON,
        [beats(table, "BPM", "IPM")],
        [run],
    )


def abc(bench: Bench) -> Section:
    runs, tables, findings = [], [], []
    for epsilon, printed in published("abc").items():
        runs.append(bench.run(f"abc_{epsilon}", "abc", {"model.epsilon": float(epsilon)}, 2000))
        table = compared(measures(runs[-1]), "BPM", printed)
        table.insert(0, "epsilon", float(epsilon))
        tables.append(table)
        where, block, independent = f" at epsilon {epsilon}", row_of(table, "BPM"), row_of(table, "IPM")
        longer = block["paper_asd"] / independent["paper_asd"]
        findings += [
            beats(table, "BPM", "IPM", "iact", where),
            verdicts.advantage(f"BPM has a larger ASD than IPM{where}", block, independent, "asd", longer),
        ]
    shown = {name: heading for name, heading in COMPARISON.items() if not name.startswith(("cpu", "tnv", "samples"))}
    return Section(
        "Table S1. ABC for an alpha-stable sample",
        "One pseudo-data set for each iteration. MSE is, as in the paper, the length of the posterior "
        "mean's error, so it depends on the one data set that was drawn. ASD is the mean squared jump. "
        f"{runs[0].lengths}.",
        bench.data_label("abc"),
        pd.concat(tables, ignore_index=True),
        {"epsilon": "Epsilon", **shown, "mse": "MSE", "asd": "ASD"},
        findings,
        runs,
    )


def state_space(bench: Bench) -> Section:
    run = bench.run("state_space", "state_space", {}, 500)
    settings = _STATE_SPACE_IPM_SAMPLES, 6 if bench.quick else 200
    noise = bench.measure("state_space_ipm", run.prepared, settings, lambda: _noise(run.prepared, *settings))
    rows = measures(run)
    table = pd.concat([noise, rows])[[*rows.columns, "variance", "variance_se"]]
    table = compared(table, "BPM-RQMC", published("state_space"))
    independent = row_of(table, "IPM-MC")
    variance = verdicts.Estimate.of(independent, "variance")
    claim = f"N = {settings[0]:,} brings the variance of the log estimate down to IPM's optimum"
    return Section(
        "Table S2. State space model",
        f"{run.results.record['model']}. A sample is one path. {run.lengths}. As in the paper, IPM was not "
        f"run. At its N and the true parameters, {settings[1]} log estimates have variance {variance}.",
        bench.data_label("state_space"),
        table,
        COMPARISON,
        [
            beats(table, "BPM-RQMC", "CPM"),
            beats(table, "BPM-RQMC", "BPM-MC"),
            beats(table, "BPM-MC", "CPM", "cpu_seconds"),
            verdicts.agreement(claim, variance, independent["paper_variance"]),
        ],
        [run],
    )


def _noise(prepared: Prepared, samples: int, count: int) -> pd.DataFrame:
    """The variance of IPM's log estimate at the true parameters."""
    theta = np.array([prepared.truth[name] for name in prepared.model.space.names])
    model, generator = prepared.model.centred_at(theta), generator_for(prepared.experiment.seed, "noise")
    layout = model.layout(Request(samples))
    estimator, source = model.estimator(layout), Source(layout)
    estimates = np.array([estimator(theta, source.draw(generator)) for _ in range(count)])
    squares = (estimates - estimates.mean()) ** 2 * count / (count - 1)
    row = {
        "method": "IPM-MC",
        "N_mean": samples,
        "samples_per_iteration": samples,
        "variance": squares.mean(),
    }
    return pd.DataFrame([row | {"variance_se": squares.std(ddof=1) / math.sqrt(count)}])
