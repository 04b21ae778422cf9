"""What every step of reading one file shares: its name, the user's settings, and the notes to print."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from bpm_cli.conventions import CURRENT, Conventions
from bpm_cli.errors import InputError
from bpm_cli.spec.data import DataSpec


@dataclass(frozen=True)
class Reading:
    source: str
    """The file's name in messages."""
    options: DataSpec
    conventions: Conventions = CURRENT
    """Of the run that these data are read for."""
    notes: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def mends(self, sentence: str) -> bool:
        """Whether to make the repair that `sentence` reports. A stored run may have begun without it."""
        if not self.conventions.repairs_data:
            sentence = f'This run keeps the reading of the data that it began with. A new run would say: "{sentence}"'
        self.note(sentence)
        return self.conventions.repairs_data


@contextmanager
def with_notes(notes: list[str]) -> Iterator[None]:
    """A refusal ends with the reader's notes, since a row that was skipped or dropped may be its cause."""
    try:
        yield
    except InputError as error:
        error.args = (noted(str(error), notes),)
        raise


def noted(refusal: str, notes: list[str]) -> str:
    return "\nNote: ".join([refusal, *(note for note in notes if note not in refusal)])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
