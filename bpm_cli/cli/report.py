"""`bpm report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bpm_cli.cli import options
from bpm_cli.errors import InputError

_NAMES = "panel, panel_variance, panel_rqmc, subsampling, diffusion, toy, abc, state_space or scaling"


def report(
    quick: Annotated[bool, Option("--quick", help="A smoke run: every table and figure, from tiny chains.")] = False,
    only: Annotated[list[str] | None, Option(metavar="NAME", help=f"One of {_NAMES}. Repeatable.")] = None,
    data_dir: Annotated[
        Path | None, Option(metavar="DIR", help="Holds skin.csv and fedfunds.csv. Default: simulated stand-ins.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Default: results/paper, or results/paper-quick with --quick.")
    ] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    resume: Annotated[bool, Option("--resume", help="Accepted as for `run`; a report always resumes.")] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Run the experiments again, and keep no earlier files.")
    ] = False,
    quiet: options.Quiet = False,
) -> None:
    """Regenerate the paper's tables and figures, beside the published values."""
    if resume and overwrite:
        raise InputError("--resume keeps the earlier runs and --overwrite deletes them. Give one of them.")
    from bpm_cli.execution.runner import Workers
    from bpm_cli.paper.report import Order, write_report
    from bpm_cli.paper.terminal import ProgressOnly, report_text
    from bpm_cli.workflow.terminal import terminal

    folder = options.results_folder(out, "paper-quick" if quick else "paper")
    order = Order(folder, quick, tuple(only or ()), data_dir, overwrite)
    with terminal(quiet) as shown:
        announce = (lambda text: None) if quiet else shown.note
        parts = write_report(order, Workers(jobs, scheduler), ProgressOnly(shown), announce)
        print(report_text(parts), flush=True)
        if count := sum(len(part.record["warnings"]) for part in parts.values()):
            shown.note(f"Warning: the runs gave {count} warnings, which report.html lists under each table.")
        announce(f"Wrote {folder}; start with {folder / 'report.html'}")
