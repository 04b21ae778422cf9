"""Everything that is computed from one method's chains."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bpm_cli.results import netcdf
from bpm_cli.results.performance import chain_table, performance_row
from bpm_cli.results.sample import Sample
from bpm_cli.results.summary import chain_iacts, summarise
from bpm_cli.results.warnings import method_warnings


@dataclass(frozen=True)
class Assessment:
    sample: Sample
    summary: pd.DataFrame
    chains: pd.DataFrame
    performance: dict[str, Any]
    warnings: list[str]

    @classmethod
    def of(cls, sample: Sample, truth: Mapping[str, float]) -> "Assessment":
        iacts = chain_iacts(sample)
        summary, chains = summarise(sample, iacts), chain_table(sample, iacts, truth)
        row = performance_row(sample, summary, chains)
        return cls(sample, summary, chains, row, method_warnings(sample, summary))

    @property
    def least_ess(self) -> float:
        """Bulk or tail, over the parameters; 0 if the chains are stuck or too short to tell."""
        least = float(self.summary[["ess_bulk", "ess_tail"]].fillna(0).min(axis=None))
        return 0.0 if self.performance["status"] == "stuck" else least

    @property
    def worst_r_hat(self) -> float:
        return float(self.summary["r_hat"].fillna(float("inf")).max())

    @property
    def groups(self) -> netcdf.Groups:
        statistics = {**self.sample.statistics, "accepted": self.sample.statistics["accepted"].astype(bool)}
        return {"posterior": self.sample.values, "sample_stats": statistics}
