"""What every step of reading one file shares: its name, the user's settings, and the notes to print."""

from dataclasses import dataclass, field

from bpm_cli.spec.data import DataSpec


@dataclass(frozen=True)
class Reading:
    source: str
    """The file's name in messages."""
    options: DataSpec
    stored_format: int | None = None
    """The format of the stored run that these data are read for, if any."""
    notes: list[str] = field(default_factory=list)

    @property
    def as_format_1(self) -> bool:
        """Whether the data must come out as they did for a run of format 1, so that it keeps its posterior."""
        return self.stored_format == 1

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def mends(self, sentence: str) -> bool:
        """Whether to make the repair that `sentence` reports. A run of format 1 began without it."""
        if self.as_format_1:
            sentence = f'This run keeps the reading of the data that it began with. A new run would say: "{sentence}"'
        self.note(sentence)
        return not self.as_format_1


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
