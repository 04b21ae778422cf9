"""What the commands that follow a fit share: an answer, and how it is written and shown."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError, suggestion
from bpm_cli.execution.folder import open_folder
from bpm_cli.files.reading import counted
from bpm_cli.results.formatting import printable, table_text

FIGURE_FORMATS = ("pdf", "svg", "png")
COMMANDS_OF_ONE_FIT = ("predict", "means", "hypothesis", "export", *(f"plot {each}" for each in FIGURE_FORMATS))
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


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} cannot be '{str(value)[:60]}'. {suggestion(str(value), choices)}")


def negative_signs(signs: Floats | None) -> Floats | None:
    """The signs of the likelihood's estimates, if any is negative."""
    return signs if signs is not None and (signs < 0).any() else None


def unsteady_means(columns: pd.DataFrame) -> list[str]:
    """A note on each column of means that is left empty where its median is not."""
    notes = []
    for mean in columns.filter(regex="mean$"):
        median = mean.removesuffix("mean") + "q50"
        if median in columns and (count := int((columns[mean].isna() & columns[median].notna()).sum())):
            notes.append(
                f"The {mean} is left empty for {counted(count, 'row')}, since a few draws decide it and it may be "
                f"infinite. Use the median, {median}."
            )
    return notes


def write_file(folder: Path, command: str, name: str, content: str | bytes, overwrite: bool) -> Path:
    return write_files(folder, command, {name: content}, overwrite)[0]


def write_files(folder: Path, command: str, files: Mapping[str, str | bytes], overwrite: bool) -> list[Path]:
    """They take the place of all that the command wrote there before."""
    with open_folder(folder, command, say) as opened:
        opened.refuse_foreign(files)
        if aside := opened.clear(overwrite):
            say(f"The earlier {next(iter(files))} was moved to {aside}{', with the rest' if len(files) > 1 else ''}.")
        for name, content in files.items():
            opened.write(name, content)
    return [folder / name for name in files]


def show_table(table: pd.DataFrame, most_rows: int) -> None:
    print(table_text(table.head(most_rows)))
    if len(table) > most_rows:
        print(f"... and {len(table) - most_rows:,} more rows")
    sys.stdout.flush()


def show(answer: Answer, most_rows: int, written: Path | None) -> None:
    show_table(answer.table, most_rows)
    answer.remark()
    if written:
        say(f"Wrote {written}")
