"""`bpm hypothesis`."""

from typing import Annotated

from typer import Argument

from bpm_cli.cli import options


def hypothesis(
    results: options.ResultsFolder,
    statements: Annotated[list[str], Argument(metavar="HYPOTHESIS...", help='In quotes, such as "x + z > 0".')],
    out: options.AnswerFolder = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Give the probability of statements about the parameters, and write hypothesis.csv."""
    from bpm_cli.results.csv_files import to_csv
    from bpm_cli.results.results import load
    from bpm_cli.workflow import hypothesis as workflow
    from bpm_cli.workflow.post_fit import show, write_file

    answer = workflow.hypothesis(load(results), statements)
    path = write_file(out or results, "hypothesis", "hypothesis.csv", to_csv(answer.table), overwrite)
    show(answer, len(statements), None if quiet else path)
