"""`bpm means`."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from bpm_cli.cli import options
from bpm_cli.errors import InputError

_ROWS_SHOWN = 60


def means(
    results: options.ResultsFolder,
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help="The rows to average over. Default: the fitted ones.")
    ] = None,
    by: Annotated[
        list[str] | None, Option(metavar="A,B", help="Set these columns to each of their levels in every row.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="X=0,10", help="Set a column to each of these values. Repeatable.")
    ] = None,
    within: Annotated[
        list[str] | None, Option(metavar="A,B", help="Average the rows that have each level, and set nothing.")
    ] = None,
    contrast: Annotated[
        str | None, Option(metavar="A", help="Also write contrasts.csv: each later level less each earlier one.")
    ] = None,
    ratio: Annotated[bool, Option("--ratio", help="Make the contrasts ratios.")] = False,
    weights: Annotated[str | None, Option(metavar="COLUMN", help="Weights, such as the counts of a census.")] = None,
    grid: Annotated[
        str, Option(metavar="rows|balanced", help="balanced: factors equally weighted and numbers at their means.")
    ] = "rows",
    effects: options.Effects = "population",
    scale: Annotated[str, Option(metavar="response|link", help="link: average the linear predictor.")] = "response",
    data: options.FittedData = None,
    out: options.AnswerFolder = None,
    settings: options.FileSettings = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Average the expected response over rows, compare levels, and write means.csv."""
    from bpm_cli.posterior.margins import MeansQuestion
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.results.results import load
    from bpm_cli.spec.overrides import parse_overrides
    from bpm_cli.workflow import means as workflow
    from bpm_cli.workflow.post_fit import say, show, show_table, write_files

    question = MeansQuestion(
        by=[name for text in by or [] for name in workflow.column_names("--by", text)],
        at=_chosen_values(at or []),
        within=[name for text in within or [] for name in workflow.column_names("--within", text)],
        weights=weights,
        grid=cast(Any, grid),
        effects=cast(Any, effects),
        scale=cast(Any, scale),
        contrast=contrast,
    )
    estimated = workflow.means(load(results, data), file, question, ratio, parse_overrides(settings or []))
    answer = estimated.answer()
    files = {"means.csv": to_csv(estimated.means_table)}
    if contrast is not None:
        files["contrasts.csv"] = to_csv(answer.table)
    paths = write_files(out or results, "means", files, overwrite)
    if contrast is not None:
        show_table(estimated.means_table, _ROWS_SHOWN)
        print()
    show(answer, _ROWS_SHOWN, None)
    if not quiet:
        say(f"Wrote {' and '.join(map(str, paths))}")


def _chosen_values(texts: list[str]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for text in texts:
        name, sign, values = text.partition("=")
        if not sign or not name.strip() or not values.strip():
            raise InputError(f"--at {text[:60]}: give a column and its values, as in --at dose=0,10.")
        chosen.setdefault(name.strip(), []).extend(values.split(","))
    return chosen
