"""`bpm compare`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bpm_cli.cli import options


def compare(
    results: Annotated[list[str], Argument(metavar="RESULTS...", help="The results folders of fits of one response.")],
    data: options.FittedData = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write comparison.csv in this folder.")] = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Rank fits of one response by leave-one-out prediction."""
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.results.results import load
    from bpm_cli.workflow import compare as workflow
    from bpm_cli.workflow.post_fit import show, write_file

    answer = workflow.compare({folder: load(folder, data) for folder in results})
    path = out and write_file(out, "compare", "comparison.csv", to_csv(answer.table), overwrite)
    show(answer, len(results), None if quiet else path)
