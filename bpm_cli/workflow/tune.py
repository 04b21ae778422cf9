"""Tuning an experiment without running it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError
from bpm_cli.execution.folder import open_folder
from bpm_cli.models.capabilities import Audited
from bpm_cli.results.csv_files import to_csv
from bpm_cli.spec.experiment import Method
from bpm_cli.spec.yaml_text import dump_yaml
from bpm_cli.tuning.advice import Advice, advise, ipm_cost, rule_choice
from bpm_cli.workflow.collect import as_config, tuning_table
from bpm_cli.workflow.culprit_prior import blaming_prior
from bpm_cli.workflow.precompilation import precompiled
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.tuners import Tuners

_FILES = ("tuning.csv", "tuned.yaml", "tuning.png")


@dataclass(frozen=True)
class Tuned:
    tuning: pd.DataFrame
    """The rows of `tuning.csv`."""
    config: dict[str, Any]
    """The experiment with its rules replaced by what they chose; `run` takes it as it is."""
    notes: list[str]


def tune_prepared(prepared: Prepared, out: Path | None, overwrite: bool, reporter: Reporter) -> Tuned:
    experiment = prepared.experiment
    if prepared.experiment.prior_only:
        raise InputError("prior_only: draws from the prior need no tuning. Remove the key to tune the fit.")
    if isinstance(prepared.model, Audited):
        prepared.model.audit(experiment.seed, thorough=False)
    with threadpool_limits(1), precompiled(prepared, None, reporter), blaming_prior(prepared.model):
        reporter.stage("Finding the mode")
        tuners, advice = Tuners(prepared, reporter), []
        for method in experiment.methods:
            reporter.stage(f"Tuning {method.label}")
            advice.append(advise(tuners.of(method), method))
        reporter.stage("Finding the N that IPM would need")
        plain = (each.rule for each in advice if _is_plain_ipm(each.plan.method))
        ipm = next(plain, None) or rule_choice(tuners.of(experiment.methods[0]), Method(sampler="ipm", numbers="mc"))
    table = tuning_table([each.tuning for each in advice])
    table["cost_vs_ipm"] = np.array([each.cost for each in advice]) / ipm_cost(ipm)
    table["N_rule"] = [each.rule.samples if each.rule.sampler else np.nan for each in advice]
    table["correlation"] = [each.plan.method.correlation or np.nan for each in advice]
    notes = [
        f"IPM with MC would need a mean N of {ipm.samples:,.0f}."
        if ipm.sampler
        else f"IPM with MC is out of reach, so cost_vs_ipm is an upper bound. {ipm.remark}",
        *(note for each in advice for note in _notes(each, prepared.model.unit)),
    ]
    chosen = {
        "name": f"{experiment.name[:94]}-tuned",
        "methods": [tuners.named(_settled(each, each.plan.sampler.model.ragged)) for each in advice],
        "mcmc": experiment.mcmc.model_copy(update={"proposal": tuners.proposal_name}),
    }
    tuned = Tuned(table, as_config(experiment.model_copy(update=chosen)), notes)
    if out is not None:
        _write(tuned, advice, out, overwrite, reporter)
    reporter.stage(None)
    return tuned


def _is_plain_ipm(method: Method) -> bool:
    return (method.sampler, method.numbers, method.target_variance) == ("ipm", "mc", None)


def _settled(advice: Advice, ragged: bool) -> Method:
    method, layout = advice.plan.method, advice.plan.sampler.layout
    if method.N != "static":
        return method
    uneven = ragged and np.ptp(layout.counts) > 0
    return method.model_copy(update={"N": layout.counts.tolist() if uneven else round(layout.samples)})


def _notes(advice: Advice, unit: str) -> list[str]:
    name, notes = advice.plan.name, []
    if advice.rule.sampler is None:
        notes.append(f"{name}: the rule is out of reach. {advice.rule.remark}")
    elif isinstance(advice.plan.method.N, int):
        notes.append(
            f"{name}: N is {advice.plan.method.N:,}; N: static would pick a mean of {advice.rule.samples:,.1f}."
        )
    if advice.costly_units:
        listed = ", ".join(f"{label} ({count:,})" for label, count in advice.costly_units)
        notes.append(f"{name}: the {unit}s with the largest N under the rule are {listed}.")
    return notes


def _write(tuned: Tuned, advice: list[Advice], out: Path, overwrite: bool, reporter: Reporter) -> None:
    from bpm_cli.results.figures import styled, to_png, tuning_figure

    with styled():
        png = to_png(tuning_figure(advice), dpi=130)
    with open_folder(out, "tune-n", reporter.note) as folder:
        folder.refuse_foreign(_FILES)
        if aside := folder.clear(overwrite, also=_FILES):
            reporter.note(f"Earlier results were moved to {aside}.")
        folder.write("tuning.csv", to_csv(tuned.tuning))
        folder.write("tuned.yaml", dump_yaml(tuned.config))
        folder.write("tuning.png", png)
