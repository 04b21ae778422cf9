"""Everything that is computed from one method's chains. What only a finished run needs is put off until asked for.

The status is worked out here alone. It is `converged` exactly when there is no objection, and every objection is
printed as a warning, so the two cannot disagree.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bpm_cli.results import netcdf
from bpm_cli.results.coverage import Coverage
from bpm_cli.results.performance import R_HAT_LIMIT, chain_table, performance_row
from bpm_cli.results.sample import Sample
from bpm_cli.results.sensitivity import Sensitivity, conflict_warnings, sensitivities, weak_data_notes
from bpm_cli.results.stays import sticky_tail
from bpm_cli.results.summary import chain_iacts, stuck_chains, summarise
from bpm_cli.results.warnings import method_warnings, poor_mixing
from bpm_cli.spec.experiment import Mcmc

_LEAST_ESS_FOR_NOTES = 100
"""With fewer effective draws, a posterior's spread is not known well enough to set beside its prior's."""


@dataclass(frozen=True)
class Assessment:
    sample: Sample
    summary: pd.DataFrame
    chains: pd.DataFrame
    seed: int
    mcmc: Mcmc

    @classmethod
    def of(cls, sample: Sample, truth: Mapping[str, float], seed: int, mcmc: Mcmc) -> "Assessment":
        iacts = chain_iacts(sample)
        return cls(sample, summarise(sample, iacts), chain_table(sample, iacts, truth), seed, mcmc)

    @cached_property
    def _free(self) -> pd.DataFrame:
        """The summary without its constants."""
        return self.summary[self.summary["parameter"].isin(self.sample.free_names)]

    @cached_property
    def least_ess(self) -> float:
        """Bulk or tail, over the parameters; 0 if the chains are stuck or too short to tell."""
        least = float(self._free[["ess_bulk", "ess_tail"]].fillna(0).min(axis=None))
        return 0.0 if stuck_chains(self.sample) else least

    @property
    def worst_r_hat(self) -> float:
        return float(self._free["r_hat"].fillna(float("inf")).max())

    @property
    def reached_target(self) -> bool:
        """That of a run which lengthens itself."""
        return self.least_ess > self.mcmc.target_ess and self.worst_r_hat < R_HAT_LIMIT

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage(self.sample, max(self.least_ess, 1.0), self.seed)

    @cached_property
    def _poor_mixing(self) -> str | None:
        return poor_mixing(self.sample, self._free)

    @cached_property
    def doubt(self) -> str | None:
        """What the chains may have missed. Those that have not even mixed are not checked for a missed tail."""
        if self.sample.posterior.is_prior:  # Its draws are independent and exact.
            return None
        return self.coverage.missed_mode or (None if self._poor_mixing else self.coverage.missed_tail)

    @cached_property
    def _objections(self) -> list[str]:
        """Every reason why the chains have not converged."""
        found = [f"not converged: {reason}" for reason in (self.doubt, self._poor_mixing) if reason]
        if not found and self._sticky_tail:
            found.append(f"not converged: {self._sticky_tail}")
        if self.mcmc.iterations is None and not self.reached_target:
            found.append(
                f"did not reach R-hat under {R_HAT_LIMIT} and ESS over {self.mcmc.target_ess:,} within the cap of "
                f"{self.mcmc.max_iterations:,} iterations. Raise mcmc.max_iterations and use --resume."
            )
        return found

    @property
    def has_short_tail(self) -> bool:
        """Whether chains that seem to have mixed have missed a tail, or stick in one."""
        if self.sample.posterior.is_prior:
            return False
        return not self._poor_mixing and bool(self._sticky_tail or self.coverage.missed_tail)

    @cached_property
    def _sticky_tail(self) -> str | None:
        sample = self.sample
        positions = sample.kept[..., : len(sample.model.space)]
        return sticky_tail(sample.model.reported_space, positions, sample.posterior.theta)

    @property
    def status(self) -> str:
        if stuck_chains(self.sample):
            return "stuck"
        return "not converged" if self._objections else "converged"

    @cached_property
    def performance(self) -> dict[str, Any]:
        return performance_row(self.sample, self._free, self.chains, self.status)

    @cached_property
    def _sensitivities(self) -> list[Sensitivity]:
        return sensitivities(self.sample.model.reported_space, self.sample.posterior.theta)

    @cached_property
    def warnings(self) -> list[str]:
        found = list(self._objections)
        if self.sample.posterior.is_prior:
            found += self.sample.model.warnings(self.sample.posterior)
        else:
            found += method_warnings(self.sample) + conflict_warnings(self._sensitivities)
        return [f"{self.sample.plan.name}: {warning}" for warning in found]

    @property
    def notes(self) -> list[str]:
        """About the posterior, so they are the same for every method that has mixed."""
        if self.least_ess < _LEAST_ESS_FOR_NOTES or self.sample.posterior.is_prior:
            return []
        return self.coverage.notes + weak_data_notes(self._sensitivities)

    @property
    def groups(self) -> netcdf.Groups:
        statistics = {**self.sample.statistics, "accepted": self.sample.statistics["accepted"].astype(bool)}
        return {"posterior": self.sample.values, "sample_stats": statistics}
