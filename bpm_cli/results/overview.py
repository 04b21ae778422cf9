"""What a reader is told first of a run: the model, the estimates and whether to trust them.

The terminal, `bpm summary`, a notebook and the top of the page all show this. The sampler's own figures are part of it
only where several methods are compared.
"""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from bpm_cli.results.results import Results
from bpm_cli.spec.priors import parse_prior

IACT_NOTE = "IACT is by Geyer's initial sequence"
"""How the note on short chains begins. It is shown only beside an IACT."""
_STATED = ("formula", "family", "zi", "dispersion", "offset", "trials", "weights")


class ShownTable(NamedTuple):
    title: str
    rows: pd.DataFrame
    caption: str = ""


@dataclass(frozen=True)
class Overview:
    model: str
    stated: list[str]
    """The formula, and the options that belong with it, a line each."""
    estimates: ShownTable
    convergence: str
    tables: list[ShownTable]
    """The model's own, such as its odds ratios."""
    priors: ShownTable
    evidence: str | None
    performance: ShownTable | None
    notes: list[str]
    failed_checks: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, results: Results) -> "Overview":
        config, record, compares = results.config, results.record, len(results.methods) > 1
        model = config["model"]
        priors = [(name, str(parse_prior(prior))) for name, prior in config["priors"].items()]
        evidence = None
        if "log_marginal_likelihood" in record:
            value, error = record["log_marginal_likelihood"], record["log_marginal_likelihood_se"]
            evidence = f"Log marginal likelihood: {value:.3f} (standard error {error:.2g})"
        return cls(
            model=record["model"],
            stated=[f"{key}: {model[key]}" for key in _STATED if key in model and "formula" in model],
            estimates=ShownTable("Prior" if results.is_prior else "Posterior", _estimates(results.summary, compares)),
            convergence=_convergence(results),
            tables=[
                ShownTable(title, results.table(name), caption)
                for name, (title, caption) in record.get("printed", {}).items()
            ],
            priors=ShownTable("Priors", pd.DataFrame(priors, columns=["parameter", "prior"])),
            evidence=evidence,
            performance=ShownTable("Performance", _performance(results.performance)) if compares else None,
            notes=[note for note in record["notes"] if compares or not note.startswith(IACT_NOTE)],
            failed_checks=results.failed_checks,
            warnings=results.warnings,
        )

    @property
    def remarks(self) -> list[str]:
        return [
            *(f"Note: {note}" for note in self.notes),
            *(f"The model misses something in the data. {failure}" for failure in self.failed_checks),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def _estimates(summary: pd.DataFrame, compares: bool) -> pd.DataFrame:
    low, high = ("q2.5", "q97.5") if "q2.5" in summary else ("q5", "q95")  # The first release kept only those.
    estimates = ["parameter", "mean", "sd", low, "q50", high]
    if compares:
        return summary[["method", *estimates, "mcse", "ess_bulk", "ess_tail", "r_hat", "iact"]]
    return summary[[*estimates, "ess_bulk", "r_hat"]]


def _performance(performance: pd.DataFrame) -> pd.DataFrame:
    shown = performance.drop(columns=["sampler", "asd"])
    if "mse" in shown:
        shown.insert(shown.columns.get_loc("mse"), "asd", performance["asd"])
    return shown


def _convergence(results: Results) -> str:
    mcmc, summary = results.config["mcmc"], results.summary
    chains = f"{mcmc['chains']} chain{'' if mcmc['chains'] == 1 else 's'}"
    if len(results.methods) > 1:
        return (
            f"Each method ran {chains} of {mcmc['iterations']:,} iterations ({mcmc['burn_in']:,} burn-in), "
            f"proposal: {mcmc['proposal']}."
        )
    draws = mcmc["chains"] * ((mcmc["iterations"] - mcmc["burn_in"]) // mcmc["thin"])
    if results.is_prior:
        return f"These are {draws:,} independent draws from the priors alone, and not a fit to the data."
    status = results.performance["status"].iloc[0]
    verdict = f"The chains {'are' if status == 'stuck' else 'have'} {status}"
    if status != "converged":
        verdict += ", so do not rely on these numbers"
    r_hat, ess = summary["r_hat"].max(), summary[["ess_bulk", "ess_tail"]].min(axis=None)
    figures = "" if pd.isna(r_hat) or pd.isna(ess) else f"R-hat at most {r_hat:.3f}, ESS at least {ess:,.0f}, from "
    return f"{verdict}: {figures}{draws:,} draws in {chains}."
