"""A run as the terminal shows it: tables on standard output, progress and warnings on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bpm_cli.execution.runner import Outlook
from bpm_cli.results.formatting import is_numeric, readable, shown_summary, stated_model, width
from bpm_cli.results.results import Results
from bpm_cli.spec.priors import parse_prior
from bpm_cli.workflow.logged_progress import LoggedProgress
from bpm_cli.workflow.ranking import ranking_lines
from bpm_cli.workflow.reporter import Reporter

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_MOST_BARS = 24
"""The lines of a small terminal."""


def printable(text: str) -> str:
    """Control characters in a user's names must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def table_text(table: pd.DataFrame) -> str:
    """Aligned columns that are never wrapped or cut, so that they can be piped and pasted."""
    rows = [list(table.columns), *readable(table).to_numpy().tolist()]
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]
    aligners = [str.rjust if numeric else str.ljust for numeric in is_numeric(table)]
    lines = [
        "  ".join(
            align(cell, most + len(cell) - width(cell)) for align, cell, most in zip(aligners, row, widths, strict=True)
        )
        for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


class Terminal(Reporter):
    def __init__(self, quiet: bool, tables: bool) -> None:
        self._quiet, self._tables = quiet, tables
        self._live = not quiet and sys.stderr.isatty()
        self._bars: dict[tuple[str, int] | None, TaskID] = {}
        self._logged = LoggedProgress(time.monotonic())

    @cached_property
    def _display(self) -> "Progress":
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

        return Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[count]}"),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )

    def note(self, text: str) -> None:
        print(printable(text), file=sys.stderr)

    def stage(self, text: str | None) -> None:
        if not self._live:
            return
        for bar in self._bars.values():
            self._display.remove_task(bar)
        self._bars = {}
        if text is None:
            self._display.stop()
        else:
            self._bars[None] = self._display.add_task(text, total=None, count="")
            self._display.start()

    def progress(self, method: str, chain: int, done: int, total: int) -> None:
        if not self._live or ((method, chain) not in self._bars and len(self._bars) > _MOST_BARS):
            return
        if (method, chain) not in self._bars:
            self._bars[method, chain] = self._display.add_task(f"  {method}, chain {chain + 1}", count="")
        self._display.update(self._bars[method, chain], completed=done, total=total, count=f"{done:,}/{total:,}")

    def outlook(self, outlook: Outlook) -> None:
        if not (self._live or self._quiet) and (line := self._logged.line(outlook, time.monotonic())):
            self.note(line)

    def interrupted(self, so_far: pd.DataFrame) -> None:
        self.stage(None)
        if so_far.empty:
            self.note("No chain had finished its burn-in, so there are no draws to show.")
            return
        shown = so_far if so_far["method"].nunique() > 1 else so_far.drop(columns="method")
        self.note(f"The draws so far, which have not been checked for convergence:\n{table_text(shown)}")

    def tables(self, results: Results) -> None:
        self.stage(None)
        for note in results.record["notes"]:
            self.note(f"Note: {note}")
        if self._tables:
            self._print_tables(results)
        for failure in results.failed_checks:
            self.note(f"The model misses something in the data. {failure}")
        for warning in results.warnings:
            self.note(f"Warning: {warning}")

    def _print_tables(self, results: Results) -> None:
        config, record, several = results.config, results.record, len(results.methods) > 1
        mcmc, summary = config["mcmc"], shown_summary(results.summary)
        performance = results.performance.drop(columns=["sampler", "asd"])
        if "mse" in performance:
            performance.insert(performance.columns.get_loc("mse"), "asd", results.performance["asd"])
        if not several:
            performance = performance.drop(columns=["iact_ratio", "cpu_ratio", "tnv_ratio"])
        stated = "".join(f"  {line}\n" for line in stated_model(config["model"]))
        heading = (
            f"{record['model']}\n{stated}{mcmc['chains']} chains of {mcmc['iterations']:,} iterations "
            f"({mcmc['burn_in']:,} burn-in), proposal: {mcmc['proposal']}"
        )
        priors = "\n".join(f"  {name} ~ {parse_prior(prior)}" for name, prior in config["priors"].items())
        parts = [printable(heading), printable(f"Priors\n{priors}"), table_text(summary)]
        parts += [
            f"{title}\n{table_text(results.table(name))}" for name, (title, _) in record.get("printed", {}).items()
        ]
        print("\n\n".join([*parts, table_text(performance)]), flush=True)

    def finished(self, results: Results) -> None:
        record = results.record
        if "log_marginal_likelihood" in record:
            value, error = record["log_marginal_likelihood"], record["log_marginal_likelihood_se"]
            print(f"\nLog marginal likelihood: {value:.3f} (standard error {error:.2g})")
        if lines := ranking_lines(results.performance):
            print(printable("\n".join(["", *lines])))
        sys.stdout.flush()
        if results.folder is not None and not self._quiet:
            self.note(f"Wrote {results.folder}; start with {results.folder / 'report.html'}")


@contextmanager
def terminal(quiet: bool, tables: bool = True) -> Iterator[Terminal]:
    reporter = Terminal(quiet, tables)
    try:
        yield reporter
    finally:
        reporter.stage(None)
