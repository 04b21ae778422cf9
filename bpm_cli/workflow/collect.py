"""From assessed chains to a run's results."""

from dataclasses import asdict, fields, replace
from typing import Any

import pandas as pd

from bpm_cli.randomness.seeds import generator_for
from bpm_cli.results.assessment import Assessment
from bpm_cli.results.evidence import log_marginal_likelihood
from bpm_cli.results.overview import IACT_NOTE
from bpm_cli.results.performance import with_ratios
from bpm_cli.results.provenance import provenance
from bpm_cli.results.results import Results
from bpm_cli.results.stored_sections import section_record
from bpm_cli.samplers.diagnostics import LEAST_DRAWS_FOR_PAPER_IACT
from bpm_cli.samplers.state import Schedule
from bpm_cli.sections import ReportSection
from bpm_cli.spec.experiment import Experiment, Restart
from bpm_cli.tuning.plan import Tuning
from bpm_cli.workflow.fitted import fit_in_memory, has_post_fit_commands
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.setup import Setup

_LEAST_ESS_FOR_EVIDENCE = 50
"""With fewer effective draws, the density that is fitted to them may miss part of the posterior."""


def as_config(experiment: Experiment) -> dict[str, Any]:
    config = experiment.model_dump(mode="json", exclude_none=True)
    return {key: value for key, value in config.items() if value != {}}


def tuning_table(rows: list[Tuning]) -> pd.DataFrame:
    return pd.DataFrame([asdict(row) for row in rows], columns=[field.name for field in fields(Tuning)])


def collect(prepared: Prepared, assessments: list[Assessment], setup: Setup) -> Results:
    experiment, schedule = prepared.experiment, assessments[0].sample.schedule
    plans = [assessment.sample.plan for assessment in assessments]
    warnings = [warning for assessment in assessments for warning in assessment.warnings]
    notes = [*prepared.notes, *_best(assessments).notes]
    if schedule.kept_by(schedule.iterations) < LEAST_DRAWS_FOR_PAPER_IACT:
        notes.append(f"{IACT_NOTE}, as each chain has under {LEAST_DRAWS_FOR_PAPER_IACT:,} kept draws.")
    assert experiment.baseline is not None
    tables = {
        "summary": pd.concat([assessment.summary for assessment in assessments], ignore_index=True),
        "performance": with_ratios(pd.DataFrame([each.performance for each in assessments]), experiment.baseline),
        "chains": pd.concat([assessment.chains for assessment in assessments], ignore_index=True),
        "tuning": tuning_table([plan.tuning for plan in plans if plan.tuning]),
    }
    record = {
        "model": prepared.model.description,
        "best_method": _best(assessments).sample.plan.name,
        "warnings": warnings,
        "notes": notes,
        "data_checksum": prepared.checksums.get("data"),
        **provenance(),
    }
    groups = {assessment.sample.plan.name: assessment.groups for assessment in assessments}
    best = next(index for index, each in enumerate(assessments) if each is _best(assessments))
    fit = fit_in_memory(prepared, best, assessments[best].sample.posterior) if has_post_fit_commands(prepared) else None
    return Results(as_config(_as_run(experiment, setup, schedule)), record, tables, groups.__getitem__, _fit=fit)


def _as_run(experiment: Experiment, setup: Setup, schedule: Schedule) -> Experiment:
    """With what the run chose. Chains that were tuned from earlier ones are repeated only by repeating those."""
    mcmc = experiment.mcmc.model_copy(update={"iterations": schedule.iterations, "burn_in": schedule.burn_in})
    if setup.restarts:
        restarts = [Restart(**each) for each in setup.restarts]
        return experiment.model_copy(update={"mcmc": mcmc.model_copy(update={"restarts": restarts})})
    mcmc = mcmc.model_copy(update={"proposal": setup.proposal_name})
    return experiment.model_copy(update={"methods": [plan.method for plan in setup.plans], "mcmc": mcmc})


def _best(assessments: list[Assessment]) -> Assessment:
    return max(assessments, key=lambda assessment: assessment.least_ess)


def with_extras(results: Results, assessments: list[Assessment], seed: int) -> tuple[Results, list[ReportSection]]:
    """Add the model's report sections and its marginal likelihood, from the method that mixed best."""
    best = _best(assessments)
    model, record = best.sample.plan.sampler.model, dict(results.record)
    sections = model.report_sections(best.sample.posterior, generator_for(seed, "exhibits"))
    if model.reports_evidence:
        evidence, obstacle = None, "the chains have not mixed"
        if improper := model.reported_space.improper():
            obstacle = f"the prior of {improper[0]} is improper"
        elif best.least_ess >= _LEAST_ESS_FOR_EVIDENCE:
            evidence = log_marginal_likelihood(best.coverage)
            obstacle = "its importance weights are too uneven"
        if evidence is None:
            record["notes"] = [*record["notes"], f"There is no marginal likelihood, because {obstacle}."]
        else:
            record["log_marginal_likelihood"], record["log_marginal_likelihood_se"] = evidence
    record["printed"] = {each.name: [each.title, each.caption] for each in sections if each.plot == "table"}
    record["figures"] = {each.name: section_record(each) for each in sections if each.plot != "table"}
    record["failed_checks"] = [f"{each.title}: {each.failure}" for each in sections if each.failure]
    tables = results._tables | {section.name: section.table for section in sections}
    return replace(results, record=record, _tables=tables), sections
