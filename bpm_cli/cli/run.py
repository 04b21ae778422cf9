"""`bpm run`."""

from bpm_cli.cli import options


@options.with_run_options
def run(config: options.ConfigFile, data: options.DataFile = None, *, shared: options.RunOptions) -> None:
    """Run an experiment's methods as replicated chains."""
    run_and_print(config, data, shared)


def run_and_print(config: object, data: options.DataFile, shared: options.RunOptions) -> None:
    from bpm_cli.execution.runner import Workers
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow.prepare import prepare_read, read_config
    from bpm_cli.workflow.run import Destination, run_prepared
    from bpm_cli.workflow.terminal import terminal

    overrides = parse_overrides(shared.settings or [])
    if shared.prior_only:
        overrides["prior_only"] = True
    experiment, spec, source = read_config(config, data, overrides)
    # A look at the prior must not take the place of the fit.
    name = f"{experiment.name}-prior" if experiment.prior_only else experiment.name
    destination = Destination(options.results_folder(shared.out, name), shared.resume, shared.overwrite)
    with terminal(shared.quiet) as reporter:
        prepared = prepare_read(experiment, spec, source, data, destination.origin())
        reporter.finished(run_prepared(prepared, destination, Workers(shared.jobs, shared.scheduler), reporter))
