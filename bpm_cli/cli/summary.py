"""`bpm summary`."""

from typing import Annotated

from typer import Option

from bpm_cli.cli import options


def summary(
    results: options.ResultsFolder,
    format: Annotated[str, Option("--format", metavar="F", help="text, markdown, latex or html.")] = "text",
    jobs: options.IgnoredJobs = None,
    quiet: options.Quiet = False,
) -> None:
    """Print a fit's model, estimates and priors, to read or to paste."""
    from bpm_cli.results.results import load
    from bpm_cli.workflow.present import summary_text

    print(summary_text(load(results), format))
