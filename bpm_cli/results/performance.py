"""`chains.csv` and `performance.csv`: what each method cost, and what it gave for the cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.results.sample import Sample

R_HAT_LIMIT = 1.01
LEAST_ESS = 400
_RATIOS = {"iact_ratio": "iact", "cpu_ratio": "cpu_seconds", "tnv_ratio": "tnv"}


def chain_table(sample: Sample, iacts: Floats, truth: Mapping[str, float]) -> pd.DataFrame:
    burn_in, draws = sample.schedule.burn_in, np.array(list(sample.values.values()))
    table = pd.DataFrame(
        {
            "method": sample.plan.name,
            "chain": np.arange(1, len(sample.states) + 1),
            "acceptance": [state.accepted / (state.iteration - burn_in) for state in sample.states],
            "iact": iacts.mean(axis=0),
            "cpu_seconds": [state.cpu_seconds for state in sample.states],
        }
    )
    table["tnv"] = table["iact"] * table["cpu_seconds"]
    table["asd"] = (np.diff(draws) ** 2).sum(axis=0).mean(axis=1) if draws.shape[2] > 1 else np.nan
    if truth and set(sample.names) <= set(truth):
        signs = np.ones(draws.shape[1:]) if sample.signs is None else sample.signs
        with np.errstate(divide="ignore", invalid="ignore"):
            means = (draws * signs).sum(axis=2) / signs.sum(axis=1)
        table["mse"] = np.linalg.norm(means.T - [truth[name] for name in sample.names], axis=1)
    return table


def performance_row(sample: Sample, summary: pd.DataFrame, chains: pd.DataFrame, status: str) -> dict[str, Any]:
    plan, sampler = sample.plan, sample.plan.sampler
    means = chains.drop(columns=["method", "chain"]).mean(skipna=False)
    samples = sampler.layout.samples
    if sampler.adaptive:
        samples = float(np.mean([state.samples / state.iteration for state in sample.states]))
    row = {
        "method": plan.name,
        "sampler": plan.method.sampler,
        "numbers": sampler.numbers,
        "G": sampler.block_count,
        "N_mean": float(samples),
        **means[["acceptance", "iact", "asd", "cpu_seconds"]],
        "setup_seconds": plan.setup_seconds,
        "tnv": means["iact"] * means["cpu_seconds"],
        **dict.fromkeys(_RATIOS, np.nan),
        "ess_per_second": summary["ess_bulk"].min(skipna=False) / (chains["cpu_seconds"].sum() + plan.setup_seconds),
        "status": status,
    }
    if "mse" in means:
        row["mse"] = means["mse"]
    if "sign" in sample.statistics:
        row["negative_signs"] = float((sample.statistics["sign"] < 0).mean())
    return row | sampler.model.measures(sampler.layout, sample.posterior)


def with_ratios(performance: pd.DataFrame, baseline: str) -> pd.DataFrame:
    base = performance[performance["method"] == baseline].iloc[0]
    return performance.assign(**{ratio: performance[column] / base[column] for ratio, column in _RATIOS.items()})
