"""The paper's large-sample claims, which it proves but does not measure.

With G the square root of the number of panels T, and N by the rule, an iteration should take T^2 samples
for IPM, T^(3/2) for BPM with MC and T^(7/6) with RQMC; and theta should lose its posterior correlation with
z, the error of the log estimate. The panels are binomial: their weights' variance is bounded, where with
Poisson counts the largest outlier would decide the mean N.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.models.base import Request
from bpm_cli.paper import plots, verdicts
from bpm_cli.paper.bench import Bench, Run
from bpm_cli.paper.comparison import row_of
from bpm_cli.paper.published import beside, published
from bpm_cli.paper.section import Drawing, Section
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source
from bpm_cli.results.figures import COLOURS
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.prepare import Prepared

_SIZES = (25, 100, 225, 400, 900, 1600, 6400, 25_600)
_CHAIN_SIZES = (25, 100, 400, 1600)
_QUICK_SIZES = _SIZES[:3]
_LARGEST_FOR_IPM = 1600
"""Its samples at the next size would take gigabytes."""
_SD = "sd_ID__Intercept"
_EXACT_SAMPLES = 128
_DRAWS_WITH_ERRORS = 2000
_RIVALS = {"IPM-MC": "BPM-MC", "BPM-MC": "IPM-MC", "BPM-RQMC": "BPM-MC"}


def settings(size: int, methods: list[str]) -> dict[str, Any]:
    """Overrides that turn the shipped panel config into the experiment with this many panels."""
    described = []
    for name in methods:
        sampler, numbers = name.lower().split("-")
        blocks = math.isqrt(size) if sampler == "bpm" else 1
        described.append({"name": name, "sampler": sampler, "numbers": numbers, "N": "static", "G": blocks})
    return {
        "model.formula": "Y ~ 1 + (1 | ID)",
        "model.family": "binomial",
        "model.trials": "Trials",
        "data": {"simulate": {"panels": size, "rows": 1, "parameters": {"Intercept": 0, _SD: 2}}},
        "methods": described,
        "baseline": methods[0],
        "mcmc.iterations": 25_000,
        "mcmc.burn_in": 5000,
    }


def scaling(bench: Bench) -> Section:
    parts, runs = [], []
    for size in _QUICK_SIZES if bench.quick else _SIZES:
        methods = [name for name in _RIVALS if name != "IPM-MC" or size <= _LARGEST_FOR_IPM]
        prepared = bench.prepare("panel", settings(size, methods))
        part = bench.measure(f"scaling_{size}_samples", prepared, None, partial(_by_rule, prepared))
        if size in _CHAIN_SIZES:
            run = bench.run(f"scaling_{size}", "panel", settings(size, ["BPM-MC"]), 1500)
            accuracy = _EXACT_SAMPLES, _DRAWS_WITH_ERRORS
            found = bench.measure(f"scaling_{size}_errors", run.prepared, accuracy, partial(_correlation, run))
            part = part.merge(found, on="method", how="left")
            runs.append(run)
        parts.append(part)
    table = pd.concat(parts).sort_values("method", key=lambda names: names.map(list(_RIVALS).index), kind="stable")
    for method, rows in table.groupby("method"):
        fitted = power_law(rows["T"], rows["samples_per_iteration"])
        table.loc[table["method"] == method, ["exponent", "exponent_se"]] = fitted
    table = beside(table.reset_index(drop=True), published("scaling"))
    shown = {"method": "Method", "T": "T", "G": "G", "N_mean": "Mean N", "share_at_one": "Share with N = 1"}
    shown |= {"samples_per_iteration": "Samples per iteration", "exponent": "Exponent"}
    return Section(
        "Scaling with the number of panels",
        "T binomial panels of 1 to 20 trials with a random intercept of sd 2, importance sampling from the "
        "prior, G the square root of T, and N by the static rule. Each exponent is a least-squares fit "
        "over that method's rows; N cannot fall below 1, which lowers an exponent where that share is "
        "large. The correlation is that of the intercept's sd with the error z of the log estimate, from "
        f"{runs[0].lengths}.",
        "simulated",
        table,
        {**shown, "correlation": "Correlation with z"},
        [*(_exponent_verdict(table, method) for method in _RIVALS), _correlation_verdict(table)],
        runs,
        [_drawing(table)],
    )


def power_law(sizes: pd.Series, values: pd.Series) -> tuple[float, float]:
    """The exponent, and its standard error from the scatter about the line."""
    x, y = np.log(sizes.to_numpy(float)), np.log(values.to_numpy(float))
    x, y = x - x.mean(), y - y.mean()
    slope = x @ y / (x @ x)
    return slope, math.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x))


def _by_rule(prepared: Prepared) -> pd.DataFrame:
    experiment, rows = prepared.experiment, []
    tuner = Tuner(prepared.model, experiment.mcmc, experiment.seed)
    for method in experiment.methods:
        layout = tuner.by_rule(method).layout
        rows.append(
            {
                "method": method.label,
                "T": layout.unit_count,
                "G": method.G,
                "N_mean": layout.samples,
                "share_at_one": (layout.counts == 1).mean(),
                "samples_per_iteration": layout.cell_count,
            }
        )
    return pd.DataFrame(rows)


def log_likelihoods(prepared: Prepared, thetas: Floats) -> Floats:
    """By one large scrambled net for each panel, whose error is a tiny part of a chain's."""
    layout = prepared.model.layout(Request(_EXACT_SAMPLES))
    u = Source(layout, "rqmc").draw(generator_for(prepared.experiment.seed, "exact"))
    estimator = prepared.model.estimator(layout)
    return np.array([estimator(theta, u) for theta in thetas])


def _correlation(run: Run) -> pd.DataFrame:
    kept = {"draw": slice(None, None, math.ceil(run.kept / _DRAWS_WITH_ERRORS))}
    draws = run.results.draws().isel(kept)
    estimates = run.results.sample_stats().isel(kept)["log_likelihood_estimate"].to_numpy()
    thetas = np.stack([draws[name].to_numpy() for name in run.prepared.model.space.names], axis=-1)
    errors = estimates - [log_likelihoods(run.prepared, chain) for chain in thetas]
    each = pd.Series([np.corrcoef(*pair)[0, 1] for pair in zip(draws[_SD].to_numpy(), errors, strict=True)])
    row = {"method": "BPM-MC", "correlation": each.mean(), "correlation_se": each.sem()}
    return pd.DataFrame([row | {"status": run.results.performance["status"].iloc[0]}])


def _exponent_verdict(table: pd.DataFrame, method: str) -> verdicts.Verdict:
    row, rival = row_of(table, method), row_of(table, _RIVALS[method])
    in_order = (row["exponent"] > rival["exponent"]) == (row["paper_exponent"] > rival["paper_exponent"])
    claim = f"The samples that {method} needs for an iteration grow as this power of T"
    found = verdicts.exponent(claim, row["exponent"], row["exponent_se"], row["paper_exponent"], in_order)
    # The claim is about a limit, which the small T in the fit may be far from.
    largest = table.loc[table["method"] == method, ["T", "samples_per_iteration"]].to_numpy(float)[-2:]
    run, rise = np.log(largest[1] / largest[0])
    return replace(found, remark=f"Between the two largest T the exponent is {rise / run:.2f}.")


def _correlation_verdict(table: pd.DataFrame) -> verdicts.Verdict:
    rows = table.dropna(subset="correlation")
    first, last = rows.iloc[0], rows.iloc[-1]
    fall = abs(first["correlation"]) - abs(last["correlation"])
    is_clear = fall > 2 * math.hypot(first["correlation_se"], last["correlation_se"])
    return verdicts.Verdict(
        "The posterior correlation of theta and z falls as T grows",
        verdicts.HOLDS if is_clear else verdicts.DIRECTION if fall > 0 else verdicts.FAILS,
        "tends to 0",
        " to ".join(f"{row['correlation']:.2f} at T = {row['T']:,}" for row in (first, last)),
        "The fall is beyond two standard errors." if is_clear else "No fall beyond two standard errors.",
    )


def _drawing(table: pd.DataFrame) -> Drawing:
    figure, (left, right) = plots.panels(2)
    for colour, (method, rows) in zip(COLOURS, table.groupby("method", sort=False), strict=False):
        sizes, samples, row = rows["T"], rows["samples_per_iteration"], rows.iloc[0]
        left.plot(sizes, samples, "o", color=colour, markersize=4)
        label = f"{method}: fitted {row['exponent']:.2f}, paper {row['paper_exponent']:.2f}"
        for power, line, text in ((row["exponent"], "-", label), (row["paper_exponent"], ":", None)):
            level = np.exp(np.log(samples / sizes**power).mean())
            left.plot(sizes, level * sizes**power, line, color=colour, linewidth=1, label=text)
    left.plot([], [], ":", color="black", linewidth=1, label="the paper's slope")
    left.set(xlabel="Panels, T", ylabel="Samples per iteration")
    plots.logarithmic(left)
    rows = table.dropna(subset="correlation")
    sizes, values = rows["T"], rows["correlation"]
    right.errorbar(sizes, values, 2 * rows["correlation_se"], fmt="o", color=COLOURS[1], label="BPM-MC")
    grid = np.geomspace(sizes.min(), sizes.max())
    level = (values * sizes**0.25).mean()
    right.plot(grid, level / grid**0.25, ":", color="black", linewidth=1, label="the paper's rate, T^(-1/4)")
    right.axhline(0, color=COLOURS[-1], linewidth=0.8)
    right.set(xlabel="Panels, T", ylabel="Posterior correlation of the sd with z")
    plots.logarithmic(right, y=False)
    right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    plots.shared_legend(figure, [left])
    return Drawing("scaling", "Samples per iteration, and the correlation of theta with z, against T.", figure)
