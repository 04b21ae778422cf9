"""`bpm loglik`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bpm_cli.cli import options


def loglik(
    config: options.ConfigFile,
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE,...", help="A value for each parameter. Repeatable.")
    ] = None,
    data: options.DataFile = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write loglik.csv in this folder.")] = None,
    settings: options.Settings = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate the log likelihood at stated parameters."""
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow.loglik import log_likelihood, parse_values
    from bpm_cli.workflow.post_fit import show, write_file

    answer = log_likelihood(config, data, parse_overrides(settings or []), parse_values(at or []))
    path = out and write_file(out, "loglik", "loglik.csv", to_csv(answer.table), overwrite)
    show(answer, 1, None if quiet else path)
