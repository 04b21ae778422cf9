"""From runs to the rows of a table: the paper's measures, each with its standard error over chains."""

import math

import pandas as pd

from bpm_cli.paper.bench import Run
from bpm_cli.paper.published import Printed, beside
from bpm_cli.paper.verdicts import Verdict, advantage
from bpm_cli.samplers.diagnostics import LEAST_DRAWS_FOR_PAPER_IACT, PAPER_LAGS

_RATIOS = {
    "iact": "iact_ratio",
    "rank_iact": "rank_iact_ratio",
    "cpu_seconds": "cpu_ratio",
    "tnv": "tnv_ratio",
}


def measures(run: Run, cpu_scale: float = 1.0) -> pd.DataFrame:
    """One row for each method. `cpu_scale` carries the CPU time of a shortened run to the full length."""
    return pd.DataFrame([_row(run, row, cpu_scale) for _, row in run.results.performance.iterrows()])


def _row(run: Run, performance: pd.Series, cpu_scale: float) -> dict[str, object]:
    method, results = performance["method"], run.results
    chains = results.chains[results.chains["method"] == method]
    summary = results.summary[results.summary["method"] == method]
    iact, cpu = performance["iact"], performance["cpu_seconds"] * cpu_scale
    iact_error, cpu_error = chains["iact"].sem(), chains["cpu_seconds"].sem() * cpu_scale
    if run.kept >= LEAST_DRAWS_FOR_PAPER_IACT:
        # Sokal's variance of a truncated sum of autocorrelations. A few chains can agree by luck.
        share = math.sqrt(2 * (2 * PAPER_LAGS + 1) / (run.kept * len(chains) * len(summary)))
        iact_error = max(iact_error, abs(iact) * share)
    rank_iact = (run.kept * len(chains) / summary["ess_bulk"]).mean(skipna=False)
    row = {
        "method": method,
        "G": performance["G"],
        "N_mean": performance["N_mean"],
        "samples_per_iteration": round(performance["N_mean"] * run.factors),
        "chains": len(chains),
        "iterations": results.config["mcmc"]["iterations"],
        "status": performance["status"],
        "iact": iact,
        "iact_se": iact_error,
        "iact_is_lower_bound": performance["status"] != "converged",
        "rank_iact": rank_iact,
        "cpu_seconds": cpu,
        "cpu_seconds_se": cpu_error,
        "tnv": iact * cpu,
        "tnv_se": math.hypot(iact_error * cpu, iact * cpu_error),
        "rank_tnv": rank_iact * cpu,
    }
    for column in ("acceptance", "asd", "mse"):
        if column in chains:
            row |= {column: chains[column].mean(), f"{column}_se": chains[column].sem()}
    return row


def compared(table: pd.DataFrame, baseline: str, printed: Printed) -> pd.DataFrame:
    """With ratios to the baseline, and the paper's values beside ours."""
    table = table.reset_index(drop=True)
    base, others = row_of(table, baseline), table["method"] != baseline
    for column, name in _RATIOS.items():
        table[name] = table[column] / base[column]
        if f"{column}_se" in table:
            shares = (table[f"{column}_se"] / table[column]) ** 2 + (base[f"{column}_se"] / base[column]) ** 2
            table[f"{name}_se"] = (table[name].abs() * shares**0.5).where(others)
    return beside(table, printed)


def with_computing_time(table: pd.DataFrame, cost: pd.Series) -> pd.DataFrame:
    """CT is the IACT times the cost of an iteration in samples."""
    return table.assign(ct=table["iact"] * cost, ct_se=table["iact_se"] * cost, rank_ct=table["rank_iact"] * cost)


def row_of(table: pd.DataFrame, method: str) -> pd.Series:
    return table[table["method"] == method].iloc[0]


def beats(table: pd.DataFrame, better: str, worse: str, column: str = "tnv", where: str = "") -> Verdict:
    """The verdict on one method's advantage over another, whose size the paper's ratio columns give."""
    first, second, printed = row_of(table, worse), row_of(table, better), f"paper_{_RATIOS[column]}"
    measure = {"tnv": "a lower TNV", "iact": "a lower IACT", "cpu_seconds": "a lower CPU time"}[column]
    claim = f"{better} has {measure} than {worse}{where}"
    return advantage(claim, first, second, column, first[printed] / second[printed])
