"""Running an experiment: tune, sample, assess, write."""

import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError
from bpm_cli.execution.folder import Folder, open_folder
from bpm_cli.execution.runner import Runner, Workers
from bpm_cli.results.assessment import Assessment
from bpm_cli.results.results import Results, file_names, write
from bpm_cli.results.sample import Sample
from bpm_cli.samplers.state import Schedule
from bpm_cli.tuning.plan import Plan
from bpm_cli.tuning.tuner import Tuner
from bpm_cli.workflow.collect import collect, with_extras
from bpm_cli.workflow.length import first_schedule, next_schedule
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.resume import record_start, stored_burn_in


@dataclass(frozen=True)
class Destination:
    path: Path | None = None
    """None keeps the results in memory alone."""
    resume: bool = False
    overwrite: bool = False


def run_prepared(
    prepared: Prepared, destination: Destination, workers: Workers, reporter: Reporter
) -> Results:
    experiment = prepared.experiment
    if destination.resume and destination.overwrite:
        raise InputError("--resume keeps the earlier run and --overwrite deletes it. Give one of them.")
    if prepared.model.audited:
        from bpm_cli.workflow.audit import quick_audit

        quick_audit(prepared.model, experiment.seed)
    with ExitStack() as stack:
        # One BLAS thread, as in the workers, so that sums round alike and CPU time is not spent spinning.
        stack.enter_context(threadpool_limits(1))
        reporter.stage("Finding the mode and tuning")
        tuner = Tuner(prepared.model, experiment.mcmc, experiment.seed)
        plans = [tuner.plan(method) for method in experiment.methods]
        path = destination.path or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder = stack.enter_context(open_folder(path, "run"))
        schedule = _begin(prepared, plans, folder, destination, reporter)
        runner = Runner(plans, experiment.mcmc.chains, experiment.seed, folder, workers, reporter.progress)
        assessments = _sample(prepared, plans, schedule, runner, reporter)
        results = replace(collect(prepared, assessments, tuner.proposal_name), folder=destination.path)
        reporter.tables(results)
        reporter.stage("Writing the results")
        results, exhibits = with_extras(results, assessments, experiment.seed)
        if destination.path is not None:
            from bpm_cli.results.pages import run_page

            write(results, run_page(results, [each.sample for each in assessments], exhibits), folder)
        reporter.stage(None)
        return results


def _begin(
    prepared: Prepared, plans: list[Plan], folder: Folder, destination: Destination, reporter: Reporter
) -> Schedule:
    mcmc, names = prepared.experiment.mcmc, file_names(plan.name for plan in plans)
    folder.refuse_foreign(names)
    burn_in = stored_burn_in(folder, prepared) if destination.resume else None
    if burn_in is not None:
        return first_schedule(mcmc, plans, burn_in)
    if destination.resume:
        reporter.note(f"{folder.path} holds nothing to resume, so the run starts from the beginning.")
    if aside := folder.clear(destination.overwrite, also=names):
        reporter.note(f"Earlier results were moved to {aside}.")
    schedule = first_schedule(mcmc, plans, mcmc.burn_in)
    record_start(folder, prepared, schedule.burn_in)
    return schedule


def _sample(
    prepared: Prepared, plans: list[Plan], schedule: Schedule, runner: Runner, reporter: Reporter
) -> list[Assessment]:
    mcmc = prepared.experiment.mcmc
    while True:
        reporter.stage("Sampling")
        runner.run_to(schedule)
        reporter.stage("Checking convergence")
        assessments = []
        for index, plan in enumerate(plans):
            checkpoints = [runner.checkpoints[index, chain] for chain in range(mcmc.chains)]
            states = [checkpoint.state for checkpoint in checkpoints if checkpoint.state]
            sample = Sample.join(plan, schedule, states, [checkpoint.draws() for checkpoint in checkpoints])
            assessments.append(Assessment.of(sample, prepared.truth))
        longer = next_schedule(mcmc, schedule, assessments)
        if longer is None:
            return assessments
        schedule = longer
