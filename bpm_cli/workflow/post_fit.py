"""What the commands that follow a fit share: an answer, and how it is written and shown."""

import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bpm_cli.execution.folder import open_folder
from bpm_cli.workflow.terminal import printable, table_text

COMMANDS_OF_ONE_FIT = ("predict", "export")
"""What these write in a results folder describes its fit, and so makes way for a new fit along with it."""


@dataclass(frozen=True)
class Answer:
    """A table, and what its reader must be told."""

    table: pd.DataFrame
    notes: list[str]
    warnings: list[str]

    def frame(self, quiet: bool) -> pd.DataFrame:
        """As the Python API returns it."""
        if not quiet:
            self.remark()
        self.table.attrs.update(notes=self.notes, warnings=self.warnings)
        return self.table

    def remark(self) -> None:
        for line in [*(f"Note: {each}" for each in self.notes), *(f"Warning: {each}" for each in self.warnings)]:
            say(line)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def write_file(folder: Path, command: str, name: str, content: str | bytes, overwrite: bool) -> Path:
    with open_folder(folder, command, say) as opened:
        opened.refuse_foreign([name])
        if aside := opened.clear(overwrite):
            say(f"The earlier {name} was moved to {aside}.")
        opened.write(name, content)
    return folder / name


def show(answer: Answer, most_rows: int, written: Path | None) -> None:
    print(table_text(answer.table.head(most_rows)))
    if len(answer.table) > most_rows:
        print(f"... and {len(answer.table) - most_rows:,} more rows")
    sys.stdout.flush()
    answer.remark()
    if written:
        say(f"Wrote {written}")
