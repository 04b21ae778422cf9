"""Everything that is computed from one method's chains. What only a finished run needs is put off until asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bpm_cli.results import netcdf
from bpm_cli.results.coverage import Coverage
from bpm_cli.results.performance import chain_table, performance_row, status
from bpm_cli.results.sample import Sample
from bpm_cli.results.sensitivity import Sensitivity, conflict_warnings, sensitivities, weak_data_notes
from bpm_cli.results.stays import sticky_tail
from bpm_cli.results.summary import chain_iacts, stuck_chains, summarise
from bpm_cli.results.warnings import method_warnings

_LEAST_ESS_FOR_NOTES = 100
"""With fewer effective draws, a posterior's spread is not known well enough to set beside its prior's."""


@dataclass(frozen=True)
class Assessment:
    sample: Sample
    summary: pd.DataFrame
    chains: pd.DataFrame
    seed: int

    @classmethod
    def of(cls, sample: Sample, truth: Mapping[str, float], seed: int) -> "Assessment":
        iacts = chain_iacts(sample)
        return cls(sample, summarise(sample, iacts), chain_table(sample, iacts, truth), seed)

    @cached_property
    def least_ess(self) -> float:
        """Bulk or tail, over the parameters; 0 if the chains are stuck or too short to tell."""
        least = float(self.summary[["ess_bulk", "ess_tail"]].fillna(0).min(axis=None))
        return 0.0 if stuck_chains(self.sample) else least

    @property
    def worst_r_hat(self) -> float:
        return float(self.summary["r_hat"].fillna(float("inf")).max())

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.sample, max(self.least_ess, 1.0), self.seed)

    @cached_property
    def doubt(self) -> str | None:
        """What the chains may have missed. Those that have not even mixed are not checked for a missed tail."""
        mixed = status(self.sample, self.summary) == "converged"
        return self.coverage.missed_mode or (self.coverage.missed_tail if mixed else None)

    @cached_property
    def _objection(self) -> str | None:
        """Why chains are not converged, whatever their R-hat and ESS. Running on may lift a doubt, but not sticking."""
        sample = self.sample
        if self.doubt or status(sample, self.summary) != "converged":
            return self.doubt
        positions = sample.kept[..., : len(sample.model.space)]
        return sticky_tail(sample.model.reported_space, positions, sample.posterior.theta)

    @cached_property
    def performance(self) -> dict[str, Any]:
        row = performance_row(self.sample, self.summary, self.chains)
        return row | {"status": "not converged"} if self._objection and row["status"] == "converged" else row

    @cached_property
    def _sensitivities(self) -> list[Sensitivity]:
        return sensitivities(self.sample.model.reported_space, self.sample.posterior.theta)

    @cached_property
    def warnings(self) -> list[str]:
        found = [f"not converged: {self._objection}"] if self._objection else []
        found += method_warnings(self.sample, self.summary) + conflict_warnings(self._sensitivities)
        return [f"{self.sample.plan.name}: {warning}" for warning in found]

    @property
    def notes(self) -> list[str]:
        """About the posterior, so they are the same for every method that has mixed."""
        if self.least_ess < _LEAST_ESS_FOR_NOTES:
            return []
        return self.coverage.notes + weak_data_notes(self._sensitivities)

    @property
    def groups(self) -> netcdf.Groups:
        statistics = {**self.sample.statistics, "accepted": self.sample.statistics["accepted"].astype(bool)}
        return {"posterior": self.sample.values, "sample_stats": statistics}
