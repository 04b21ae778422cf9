"""`bpm tune-n`."""

from bpm_cli.cli import options


def tune(
    config: options.ConfigFile,
    data: options.DataFile = None,
    out: options.Out = None,
    settings: options.Settings = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Choose N for each method, and write a config that uses it."""
    from bpm_cli.results.formatting import printable, table_text
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow.prepare import prepare
    from bpm_cli.workflow.terminal import terminal
    from bpm_cli.workflow.tune import tune_prepared

    prepared = prepare(config, data, parse_overrides(settings or []))
    folder = options.results_folder(out, prepared.experiment.name)
    with terminal(quiet) as reporter:
        for note in prepared.notes:
            reporter.note(f"Note: {note}")
        tuned = tune_prepared(prepared, folder, overwrite, reporter)
        print(table_text(tuned.tuning.dropna(axis="columns", how="all")), end="\n\n")
        print(printable("\n".join(tuned.notes)), flush=True)
        if not quiet:
            reporter.note(f"Wrote {folder / 'tuning.png'}. To use these values: bpm run {folder / 'tuned.yaml'}")
