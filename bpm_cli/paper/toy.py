"""The toy example, where the theory's assumptions are exactly true: its comparison and its two figures."""

import math

import numpy as np
import pandas as pd
from matplotlib.ticker import StrMethodFormatter

from bpm_cli.paper import plots, verdicts
from bpm_cli.paper.bench import Bench, Run
from bpm_cli.paper.comparison import measures, with_computing_time
from bpm_cli.paper.published import published
from bpm_cli.paper.section import Drawing, Section
from bpm_cli.results.figures import COLOURS
from bpm_cli.tuning import theory

_OPTIMUM = 234
"""The paper's best total variance for the block sampler."""
_IPM_OPTIMUM = 1
"""Its choice for the independent sampler."""
_BLOCKS = 100
"""Its G."""
_VARIANCES = (25, 50, 100, 160, _OPTIMUM, 350, 500, 800)
_INDEPENDENT = {"name": "IPM", "sampler": "ipm", "numbers": "mc", "N": 1}
_BLOCK = {"name": "BPM", "sampler": "bpm", "numbers": "mc", "N": 1, "G": _BLOCKS}
_MOST_TRACED = 5000


def toy(bench: Bench) -> Section:
    cases = {_IPM_OPTIMUM: [_INDEPENDENT]}
    for variance in _VARIANCES[1::3] if bench.quick else _VARIANCES:
        cases[variance] = [_INDEPENDENT, _BLOCK] if variance == _OPTIMUM else [_BLOCK]
    runs = {
        variance: bench.run(f"toy_{variance}", "toy", {"model.variance": variance, "methods": methods}, 15_000)
        for variance, methods in cases.items()
    }
    table = pd.concat([measures(run).assign(variance=variance) for variance, run in runs.items()])
    table = table.sort_values("method", ascending=False, kind="stable", ignore_index=True)
    table.insert(1, "variance", table.pop("variance"))
    table = with_computing_time(table, 1 / table["variance"])
    predictions = [_predicted(*case) for case in zip(table["variance"], table["G"], strict=True)]
    table[["theory_ct", "theory_acceptance"]] = predictions
    best = {}
    for method, printed in published("toy").items():
        place = table.index[(table["method"] == method) & (table["variance"] == printed["variance"])][0]
        for column in sorted(printed.keys() - {"variance"}):
            table.loc[place, f"paper_{column}"] = printed[column]
        best[method] = table.loc[place]
    for column in ("ct", "acceptance"):
        table.insert(table.columns.get_loc(column) + 1, f"paper_{column}", table.pop(f"paper_{column}"))
    independent, block, sweep = best["IPM"], best["BPM"], table[table["method"] == "BPM"]
    gain = independent["paper_ct"] / block["paper_ct"]
    findings = [
        verdicts.advantage("The optimal BPM has a lower CT than the optimal IPM", independent, block, "ct", gain),
        verdicts.optimum(f"BPM's CT is least at a variance of {_OPTIMUM}", sweep, block["variance"]),
        *(
            verdicts.agreement(claim, verdicts.Estimate.of(row, column), row[f"paper_{column}"])
            for claim, row, column in (
                ("BPM's CT at its optimum", block, "ct"),
                ("BPM's acceptance rate at its optimum", block, "acceptance"),
                ("IPM's CT at its optimum", independent, "ct"),
            )
        ),
    ]
    shown = {
        "method": "Method",
        "variance": "Variance",
        "acceptance": "Acceptance",
        "theory_acceptance": "Theory",
    }
    shown |= {"iact": "IACT", "ct": "CT", "theory_ct": "Theory", "rank_ct": "CT by ESS"}
    return Section(
        "Figures S1 and S2. The toy example",
        "A standard normal posterior, a perfect proposal, and a normal error in the log estimate, in "
        f"{_BLOCKS} blocks for BPM. CT is IACT over the error's variance. {runs[_OPTIMUM].lengths}.",
        "none",
        table,
        shown,
        findings,
        list(runs.values()),
        [_traces(runs[_OPTIMUM]), _curves(sweep)],
    )


def _predicted(variance: float, blocks: int) -> tuple[float, float]:
    sigma, rho = math.sqrt(variance), 1 - 1 / blocks
    # Beyond a few units, IPM's inefficiency comes from a tail that the quadrature does not reach.
    is_reliable = variance * (1 - rho**2) < 25
    time = theory.computing_time(sigma, rho, theory.RATES["mc"]) if is_reliable else math.nan
    return time, theory.acceptance(sigma, rho)


def _traces(run: Run) -> Drawing:
    figure, all_axes = plots.panels(2)
    first, step = run.results.config["mcmc"]["burn_in"], math.ceil(run.kept / _MOST_TRACED)
    for axes, method in zip(all_axes, ("IPM", "BPM"), strict=True):
        draws = run.results.draws(method)["theta"].to_numpy()[0]
        axes.plot(first + np.arange(0, len(draws), step), draws[::step], linewidth=1 if method == "IPM" else 0.3)
        for edge, label in ((-1.96, "95% of the posterior"), (1.96, None)):
            axes.axhline(edge, color="black", linestyle=":", linewidth=1, label=label)
        title = f"{method}: {np.count_nonzero(np.diff(draws)):,} moves"
        axes.set(title=title, xlabel="Iteration", ylabel="theta", ylim=(-4.5, 4.5))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.locator_params("x", nbins=5)
    plots.shared_legend(figure)
    caption = f"Figure S1. The first chain of each sampler at a variance of {_OPTIMUM}, one draw in {step}."
    return Drawing("toy_traces", caption, figure)


def _curves(sweep: pd.DataFrame) -> Drawing:
    figure, all_axes = plots.panels(2)
    variances = np.geomspace(0.8 * _VARIANCES[0], 1.2 * _VARIANCES[-1], 100)
    curves = np.array([_predicted(variance, _BLOCKS) for variance in variances]).T
    labels = {"ct": "CT = IACT / variance", "acceptance": "Acceptance rate"}
    for axes, curve, (column, label) in zip(all_axes, curves, labels.items(), strict=True):
        plots.measured(axes, sweep, column, "BPM")
        axes.plot(variances, curve, color=COLOURS[2], linewidth=1.2, label="theory")
        plots.claimed(axes, _OPTIMUM)
        axes.set(xlabel="Variance of the log estimate, over all blocks", ylabel=label)
        plots.logarithmic(axes, y=column == "ct")
    plots.shared_legend(figure)
    return Drawing("toy_variance", "Figure S2. BPM's computing time and acceptance rate, with the theory's.", figure)
