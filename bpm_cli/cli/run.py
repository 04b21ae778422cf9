"""`bpm run`."""

from bpm_cli.cli import options


def run(
    config: options.ConfigFile,
    data: options.DataFile = None,
    out: options.Out = None,
    settings: options.Settings = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Run an experiment's methods as replicated chains."""
    run_and_print(config, data, out, settings, jobs, scheduler, resume, overwrite, quiet)


def run_and_print(
    config: object,
    data: options.DataFile,
    out: options.Out,
    settings: options.Settings,
    jobs: options.Jobs,
    scheduler: options.Scheduler,
    resume: bool,
    overwrite: bool,
    quiet: bool,
) -> None:
    from bpm_cli.execution.runner import Workers
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow.prepare import prepare
    from bpm_cli.workflow.run import Destination, run_prepared
    from bpm_cli.workflow.terminal import terminal

    prepared = prepare(config, data, parse_overrides(settings or []))
    destination = Destination(options.results_folder(out, prepared.experiment.name), resume, overwrite)
    with terminal(quiet) as reporter:
        reporter.finished(run_prepared(prepared, destination, Workers(jobs, scheduler), reporter))
