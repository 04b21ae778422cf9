"""`bpm plot`."""

from typing import Annotated

from typer import Option

from bpm_cli.cli import options


def plot(
    results: options.ResultsFolder,
    format: Annotated[str, Option("--format", metavar="F", help="pdf, svg or png.")] = "pdf",
    out: options.AnswerFolder = None,
    jobs: options.IgnoredJobs = None,
    overwrite: options.Overwrite = False,
    quiet: options.Quiet = False,
) -> None:
    """Write each figure of a fit's page as a file for a paper."""
    from bpm_cli.results.results import load
    from bpm_cli.workflow import present
    from bpm_cli.workflow.fitted import doubts
    from bpm_cli.workflow.post_fit import FIGURE_FORMATS, check_choice, say

    check_choice("--format", format, FIGURE_FORMATS)
    loaded = load(results)
    paths = present.write_figures(present.figures(loaded), out or results, format, overwrite)
    for warning in doubts(loaded, str(results)):
        say(f"Warning: {warning}")
    if not quiet:
        for path in paths:
            say(f"Wrote {path}")
