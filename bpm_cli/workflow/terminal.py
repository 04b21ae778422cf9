"""A run as the terminal shows it: tables on standard output, progress and warnings on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from bpm_cli.execution.runner import Outlook
from bpm_cli.results.formatting import printable, table_text
from bpm_cli.results.markup import as_text
from bpm_cli.results.overview import Overview
from bpm_cli.results.results import Results
from bpm_cli.workflow.logged_progress import LoggedProgress
from bpm_cli.workflow.ranking import ranking_lines
from bpm_cli.workflow.reporter import Reporter

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_MOST_BARS = 24
"""The lines of a small terminal."""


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
        overview = Overview.of(results)
        if self._tables:
            print(as_text(overview, with_remarks=False), flush=True)
        for remark in overview.remarks:
            self.note(remark)

    def finished(self, results: Results) -> None:
        if lines := ranking_lines(results.performance):
            print(printable("\n".join(["", *lines])), flush=True)
        if results.folder is not None and not self._quiet:
            self.note(f"Wrote {results.folder}; start with {results.folder / 'report.html'}")


@contextmanager
def terminal(quiet: bool, tables: bool = True) -> Iterator[Terminal]:
    reporter = Terminal(quiet, tables)
    try:
        yield reporter
    finally:
        reporter.stage(None)
