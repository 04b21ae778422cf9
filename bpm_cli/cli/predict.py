"""`bpm predict`."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from bpm_cli.cli import options

_ROWS_SHOWN = 20


def predict(
    results: options.ResultsFolder,
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="New rows. Default: the fitted ones.")] = None,
    ahead: Annotated[int | None, Option(metavar="K", help="For a series: forecast this many steps.")] = None,
    effects: options.Effects = "fitted",
    data: options.FittedData = None,
    out: options.AnswerFolder = None,
    settings: options.FileSettings = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Predict new rows, or the fitted ones, and write predictions.csv."""
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.results.results import load
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow import predict as workflow
    from bpm_cli.workflow.post_fit import show, write_file

    wanted = workflow.Wanted(ahead, cast(Any, effects))
    answer = workflow.predict(load(results, data), file, wanted, parse_overrides(settings or []), as_text=True)
    path = write_file(out or results, "predict", "predictions.csv", to_csv(answer.table), overwrite)
    show(answer, _ROWS_SHOWN, None if quiet else path)
