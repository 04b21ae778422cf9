"""The skin cancer panel: Tables 1 and 2, and Figures 1 and 2."""

import pandas as pd

from bpm_cli.paper import plots, verdicts
from bpm_cli.paper.bench import Bench
from bpm_cli.paper.comparison import beats, compared, measures, row_of, with_computing_time
from bpm_cli.paper.published import published
from bpm_cli.paper.section import COMPARISON, Drawing, Section

_SHORT_IPM = {"mcmc.iterations": 8000, "mcmc.burn_in": 1000, "mcmc.chains": 2}
"""An iteration of the adaptive IPM costs some forty of any other sampler's."""
_QUICK_IPM_VARIANCE = 16
"""Even tuning to the optimal variance would take a large part of a smoke run."""
_PAPER_LENGTH: dict[str, object] = {"mcmc.iterations": 50_000}
"""The shipped config runs longer, so that all its block samplers converge."""
_BLOCKS = 99
_TARGETS = {"mc": (0.5, 1, 1.6, 2.34, 3.5, 5), "rqmc": (0.04, 0.1, 0.2, 0.34, 0.9, 2.34)}


def adaptive(bench: Bench) -> Section:
    ipm, bpm = (method.model_dump(exclude_none=True) for method in bench.prepare("panel_adaptive").experiment.methods)
    if bench.quick:
        ipm["target_variance"] = _QUICK_IPM_VARIANCE
    block = bench.run("panel_bpm", "panel_adaptive", {"methods": [bpm], "mcmc.chains": 2}, 300)
    independent = bench.run("panel_ipm", "panel_adaptive", {"methods": [ipm], "baseline": "IPM", **_SHORT_IPM}, 30)
    full, short = (run.results.config["mcmc"]["iterations"] for run in (block, independent))
    rows = [
        measures(independent, full / short).assign(cpu_scale=full / short),
        measures(block).assign(cpu_scale=1.0),
    ]
    table = compared(pd.concat(rows), "BPM", published("panel"))
    return Section(
        "Table 1. Panel data, with N tuned at every proposal",
        f"{block.results.record['model']}. BPM ran {block.lengths}. IPM was shortened to "
        f"{independent.lengths}, so its CPU time is scaled by {full / short:g} and its IACT is by Geyer's "
        "initial sequence. CPU time includes the tuning of N. "
        f"Target variances: {ipm['target_variance']:g} for IPM, {bpm['target_variance']:g} for a BPM block.",
        bench.data_label("panel_adaptive"),
        table,
        COMPARISON,
        [beats(table, "BPM", "IPM")],
        [independent, block],
    )


def fixed(bench: Bench) -> Section:
    run = bench.run("panel_rqmc", "panel", _PAPER_LENGTH, 500)
    table = compared(measures(run), "BPM-RQMC", published("panel_rqmc"))
    pairs = [("BPM-MC", "IPM-MC"), ("BPM-MC", "CPM-MC"), ("BPM-RQMC", "CPM-MC"), ("BPM-RQMC", "BPM-MC")]
    return Section(
        "Table 2. Panel data, MC against RQMC",
        f"{run.results.record['model']}, with N = {row_of(table, 'BPM-MC')['N_mean']:g} for each. {run.lengths}.",
        bench.data_label("panel"),
        table,
        COMPARISON,
        [beats(table, better, worse) for better, worse in pairs],
        [run],
    )


def variance_sweep(bench: Bench) -> Section:
    methods = [
        {"name": f"{numbers.upper()}-{target:g}", "numbers": numbers, "N": "static", "G": _BLOCKS}
        | {"target_variance": target}
        for numbers, targets in _TARGETS.items()
        for target in (targets[3::2] if bench.quick else targets)
    ]
    run = bench.run(
        "panel_variance", "panel", _PAPER_LENGTH | {"methods": methods, "baseline": methods[0]["name"]}, 600
    )
    table, tuning = measures(run), run.results.tuning
    table.insert(1, "numbers", run.results.performance["numbers"].str.upper())
    table.insert(2, "target_variance", tuning["target_variance"])
    table.insert(3, "variance", tuning["achieved_variance"])
    table = with_computing_time(table, table["N_mean"])
    findings, drawings, printed = [], [], published("panel_variance")
    for place, (numbers, sweep) in enumerate(table.groupby("numbers"), 1):
        best = printed[numbers.lower()]
        claim = f"With {numbers}, CT is least at a block variance near {best['variance']:g}"
        findings.append(verdicts.optimum(claim, sweep, best["variance"]))
        drawings.append(_drawing(place, numbers, sweep, best["variance"]))
        if "N_mean" in best:
            row = verdicts.nearest(sweep, best["variance"])
            table.loc[row.name, "paper_N_mean"] = best["N_mean"]
            claim = f"With {numbers}, that variance takes a mean N of {best['N_mean']}"
            findings.append(verdicts.agreement(claim, verdicts.Estimate(row["N_mean"], 0), best["N_mean"]))
    table.insert(table.columns.get_loc("N_mean") + 1, "paper_N_mean", table.pop("paper_N_mean"))
    shown = {"numbers": "Numbers", "target_variance": "Target variance", "variance": "Measured variance"}
    shown |= {
        "N_mean": "Mean N",
        "acceptance": "Acceptance",
        "iact": "IACT",
        "ct": "CT",
        "rank_ct": "CT by ESS",
    }
    return Section(
        "Figures 1 and 2. Panel data, choosing a static N",
        f"{run.results.record['model']}. BPM with {_BLOCKS} blocks, and each panel's N tuned once to a "
        "target for one block's variance, which was then measured on new numbers. CT is mean N × IACT. "
        f"{run.lengths}.",
        bench.data_label("panel"),
        table,
        shown,
        findings,
        [run],
        drawings,
    )


def _drawing(place: int, numbers: str, sweep: pd.DataFrame, optimum: float) -> Drawing:
    figure, all_axes = plots.panels(3)
    labels = {
        "N_mean": "Mean N (samples for each panel)",
        "iact": "IACT (iterations)",
        "ct": "CT = mean N × IACT",
    }
    for axes, (column, label) in zip(all_axes, labels.items(), strict=True):
        plots.measured(axes, sweep, column, numbers, line="-")
        plots.claimed(axes, optimum)
        axes.set(xlabel="Block variance, as measured", ylabel=label)
        plots.logarithmic(axes)
    plots.shared_legend(figure)
    caption = f"Figure {place}. Mean N, IACT and computing time against the block variance, with {numbers}."
    return Drawing(f"panel_variance_{numbers.lower()}", caption, figure)
