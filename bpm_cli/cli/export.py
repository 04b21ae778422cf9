"""`bpm export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bpm_cli.cli import options


def export(
    results: options.ResultsFolder,
    log_likelihood: Annotated[bool, Option(help="Include the log likelihood of each row at each draw.")] = True,
    integrated: Annotated[
        bool, Option("--integrated", help="Integrate out the effects of small groups, as bpm compare does.")
    ] = False,
    data: options.FittedData = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to write. Default: the results folder.")] = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Write arviz.nc, with the effects' draws and the pointwise log likelihood."""
    from bpm_cli.results.netcdf import datasets_to_bytes
    from bpm_cli.results.results import load
    from bpm_cli.workflow.export import joint_draws
    from bpm_cli.workflow.post_fit import say, write_file

    groups = joint_draws(load(results, data), log_likelihood, integrated)
    path = write_file(out or results, "export", "arviz.nc", datasets_to_bytes(groups), overwrite)
    if not quiet:
        say(f"Wrote {path}")
