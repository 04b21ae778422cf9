"""Running an experiment: refuse what can be refused, then tune, sample, assess and write."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from bpm_cli.errors import InputError, Interrupted, RunError
from bpm_cli.execution.checkpoint import Checkpoint
from bpm_cli.execution.folder import Folder, explained, open_folder
from bpm_cli.execution.runner import Key, Runner, Workers
from bpm_cli.execution.signals import interruptible
from bpm_cli.files.attachments import COPIES_FILE
from bpm_cli.results.assessment import Assessment
from bpm_cli.results.results import Results, file_names, write
from bpm_cli.results.sample import Sample
from bpm_cli.samplers.state import Schedule
from bpm_cli.sections import ReportSection
from bpm_cli.spec.experiment import Experiment
from bpm_cli.workflow.collect import collect, with_extras
from bpm_cli.workflow.fitted import FRAME_FILE, frame_copy
from bpm_cli.workflow.fresh_burn_in import burn_in_again
from bpm_cli.workflow.length import first_schedule, next_schedule
from bpm_cli.workflow.origin import Origin
from bpm_cli.workflow.post_fit import COMMANDS_OF_ONE_FIT
from bpm_cli.workflow.precompilation import precompiled
from bpm_cli.workflow.prepare import Prepared
from bpm_cli.workflow.reporter import Reporter
from bpm_cli.workflow.restart import attempt_seed, needs_restart, restarted, stated_attempt
from bpm_cli.workflow.resume import restore
from bpm_cli.workflow.salvage import salvage, summary_so_far
from bpm_cli.workflow.setup import SETUP_FILE, Setup, origin_of, setup_bytes, tuned_setup

_PIPED_FILE = "data.piped"
_COPIES = [_PIPED_FILE, FRAME_FILE, COPIES_FILE]
"""Of what a run has read."""


@dataclass(frozen=True)
class Destination:
    path: Path | None = None
    """None keeps the results in memory alone."""
    resume: bool = False
    overwrite: bool = False
    brief: bool = False
    """Whether to leave out the model's report sections, its marginal likelihood and `report.html`."""

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("--resume keeps the earlier run and --overwrite deletes it. Give one of them.")
        if self.resume and self.path is None:
            raise InputError("resume needs out, the folder of the run to go on with.")

    def origin(self) -> Origin | None:
        """Of the run that is to be resumed, if there is one."""
        return origin_of(self.path) if self.resume and self.path else None


def run_prepared(prepared: Prepared, destination: Destination, workers: Workers, reporter: Reporter) -> Results:
    experiment = prepared.experiment
    checkpoints = {
        (index, chain): Checkpoint(index, chain)
        for index in range(len(experiment.methods))
        for chain in range(experiment.mcmc.chains)
    }
    with interruptible() as signals, ExitStack() as stack:
        # One BLAS thread, as in the workers, so that sums round alike and CPU time is not spent spinning.
        stack.enter_context(threadpool_limits(1))
        path = destination.path
        folder = stack.enter_context(open_folder(path, "run", reporter.note)) if path else None
        client = stack.enter_context(workers.client())
        stack.enter_context(precompiled(prepared, workers.jobs, reporter))
        setup, stale = _begin(prepared, destination, folder, checkpoints, reporter)
        schedule = _schedule(experiment, setup, checkpoints)
        if folder:
            folder.write(SETUP_FILE, setup_bytes(setup, prepared))
            prepared = _with_piped_data_saved(prepared, folder)
            if copy := frame_copy(prepared):
                folder.write(FRAME_FILE, copy)
            if prepared.attachments.opened:
                folder.write(COPIES_FILE, prepared.attachments.copies())
        while True:
            with ExitStack() as pools:
                seed = attempt_seed(experiment, setup)
                runner = Runner(setup.plans, seed, checkpoints, folder, workers.jobs, client, signals, reporter, pools)
                with _saving(runner, prepared, setup, schedule, reporter):
                    if stale:
                        reporter.stage("Burning in again, as the estimator has changed")
                        burn_in_again(runner, stale, setup.burn_in)
                    assessments, cure = _sample(prepared, setup, schedule, runner, reporter)
            if cure is None:
                break
            setup, stale, checkpoints = cure, [], {key: Checkpoint(*key) for key in checkpoints}
            schedule = _schedule(experiment, setup, checkpoints)
            if folder:  # In this order, a kill leaves the old set-up, whose chains would come to the same end.
                folder.clear(True, keep=[SETUP_FILE, *_COPIES], dependents=COMMANDS_OF_ONE_FIT)
                folder.claim(*_checkpoint_files(checkpoints))
                folder.write(SETUP_FILE, setup_bytes(setup, prepared))
        results = collect(prepared, assessments, setup)
        record = {"notes": results.record["notes"] + setup.notes, "stored_format": prepared.origin.format}
        results, sections = replace(results, record=results.record | record, folder=path), None
        reporter.stage("Writing the results")
        if not destination.brief:
            results, sections = with_extras(results, assessments, experiment.seed)
        if folder:
            _write(results, sections, folder, checkpoints)
    # Only now, so that nothing which befalls the output can lose the run.
    reporter.stage(None)
    reporter.tables(results)
    return results


def _checkpoint_files(checkpoints: dict[Key, Checkpoint]) -> list[str]:
    return [SETUP_FILE, *(name for checkpoint in checkpoints.values() for name in checkpoint.file_names)]


def _begin(
    prepared: Prepared,
    destination: Destination,
    folder: Folder | None,
    checkpoints: dict[Key, Checkpoint],
    reporter: Reporter,
) -> tuple[Setup, list[Key]]:
    """Take up the folder's run, with its stale chains, or tune a new one. Nothing is moved until that succeeds."""
    if folder is None:
        return tuned_setup(prepared, reporter), []
    names = _checkpoint_files(checkpoints)
    folder.refuse_foreign([*file_names(method.label for method in prepared.experiment.methods), *names])
    if destination.resume:
        reporter.stage("Reading the checkpoints")
        if restored := restore(folder.path, prepared, checkpoints, reporter):
            return restored
        reporter.note(f"{folder.path} holds nothing to resume, so the run starts from the beginning.")
    setup = tuned_setup(prepared, reporter)
    # The copy of piped data may be what this very run has read.
    reads_copy = prepared.experiment.data.path == str((folder.path / _PIPED_FILE).resolve())
    keep = [_PIPED_FILE] if reads_copy else []
    if aside := folder.clear(destination.overwrite, keep=keep, dependents=COMMANDS_OF_ONE_FIT):
        reporter.note(f"Earlier results were moved to {aside}.")
    folder.claim(*names)
    return setup, []


def _with_piped_data_saved(prepared: Prepared, folder: Folder) -> Prepared:
    """A pipe cannot be read again, so `config.yaml` names a copy."""
    if prepared.table is None or prepared.table.piped is None:
        return prepared
    folder.write(_PIPED_FILE, prepared.table.piped.read_bytes())
    data = prepared.experiment.data.model_copy(update={"path": str((folder.path / _PIPED_FILE).resolve())})
    return replace(prepared, experiment=prepared.experiment.model_copy(update={"data": data}))


def _schedule(experiment: Experiment, setup: Setup, checkpoints: dict[Key, Checkpoint]) -> Schedule:
    least = max((each["iterations"] - each["burn_in"] for each in setup.restarts), default=0)
    stated = stated_attempt(experiment, setup)
    return stated or first_schedule(experiment.mcmc, setup.plans, setup.burn_in, checkpoints.values(), least)


@contextmanager
def _saving(runner: Runner, prepared: Prepared, setup: Setup, schedule: Schedule, reporter: Reporter) -> Iterator[None]:
    """Keeps the chains, however the sampling ends."""
    try:
        yield
    except BaseException as error:
        interrupted = runner.signals.count > 0 or isinstance(error, KeyboardInterrupt)
        runner.signals.count = 0  # So that the chains are saved unless yet another signal comes.
        if isinstance(error, RunError) and not interrupted:
            raise RunError(f"{error}{salvage(prepared, setup, schedule, runner)}") from error
        runner.save()
        if not interrupted:
            raise
        reporter.interrupted(summary_so_far(runner, prepared.experiment.mcmc.chains, schedule))
        advice = " The chains are checkpointed: go on with --resume." if runner.folder else ""
        raise Interrupted(f"Interrupted.{advice}") from None
    runner.save()


def _sample(
    prepared: Prepared, setup: Setup, schedule: Schedule, runner: Runner, reporter: Reporter
) -> tuple[list[Assessment], Setup | None]:
    """The chains at their end, and a new set-up if they are to be given up."""
    experiment, mcmc = prepared.experiment, prepared.experiment.mcmc
    while True:
        reporter.stage("Sampling")
        runner.run_to(schedule)
        reporter.stage("Checking convergence")
        assessments = [
            Assessment.of(_joined(runner, index, mcmc.chains, schedule), prepared.truth, runner.seed, mcmc)
            for index in range(len(runner.plans))
        ]
        if stated_attempt(experiment, setup) or needs_restart(experiment, setup, assessments):
            return assessments, restarted(prepared, setup, assessments[0], reporter)
        longer = next_schedule(mcmc, schedule, assessments)
        if longer is None:
            return assessments, None
        schedule = longer


def _joined(runner: Runner, index: int, chains: int, schedule: Schedule) -> Sample:
    checkpoints = [runner.checkpoints[index, chain] for chain in range(chains)]
    states = [checkpoint.state for checkpoint in checkpoints if checkpoint.state]
    return Sample.join(runner.plans[index], schedule, states, [each.draws() for each in checkpoints])


def _write(
    results: Results,
    sections: list[ReportSection] | None,
    folder: Folder,
    checkpoints: dict[Key, Checkpoint],
) -> None:
    page, names = None, file_names(results.methods)
    if sections is not None:
        from bpm_cli.results.pages import run_page

        page = run_page(results)
        names += [f"{section.name}.csv" for section in sections]
    try:
        folder.refuse_foreign(names)
    except InputError as error:
        raise RunError(f"{error} The chains are finished, and --resume will write their results.") from None
    # An extended run's earlier tables stay whole until now, and all go before a new one comes.
    folder.clear(overwrite=True, keep=[*_checkpoint_files(checkpoints), *_COPIES])
    folder.claim(*names)
    with explained(folder.path):
        write(results, page, folder)
