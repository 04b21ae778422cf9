"""The files that a formula names, such as a covariance matrix or a list of neighbours.

A name is a key of `data2` if there is one. Otherwise it is looked for beside the data file, and then in the current
folder. Whatever it is becomes the bytes of a file, which a run checksums and copies into its results folder.
"""

import hashlib
import io
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.cells import tidy
from bpm_cli.files.layout import find_separator, split_lines
from bpm_cli.spec.data import DataSpec

COPIES_FILE = "checkpoints/data2.zip"
"""In a results folder."""
_MOST_BYTES = 2**30
"""A dense matrix of 20,000 levels, at two characters a cell, is within it."""
_SAMPLE_LINES = 20
"""Enough to tell the separator of a file without titles or footers."""


@dataclass(frozen=True)
class Attachment:
    name: str
    """As the formula writes it."""
    content: bytes

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def text(self) -> str:
        is_wide = self.content[:2] in (b"\xff\xfe", b"\xfe\xff")
        if not is_wide and b"\0" in self.content[:1000]:
            raise InputError(f"{self.name} is not a text file. Save it as CSV, as R's write.csv does.")
        try:
            text = self.content.decode("utf-16" if is_wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = self.content.decode("cp1252", errors="replace")
        if not text.strip():
            raise InputError(f"{self.name} is empty.")
        return text

    def rows(self) -> Iterator[list[str]]:
        """The cells of each line that is not blank, whatever divides them."""
        lines = self.text().splitlines()
        separator = find_separator(lines[:_SAMPLE_LINES], DataSpec(), self.name)
        for record in split_lines(lines, separator, self.name):
            if any(map(tidy, record.cells)):
                yield record.cells


@dataclass(frozen=True)
class Attachments:
    folders: Sequence[Path] = ()
    """Where to look before the current folder."""
    given: Mapping[str, Any] = field(default_factory=dict)
    """The user's `data2`."""
    results_folder: Path | None = None
    """One whose copies serve for a name that is found nowhere else."""
    opened: dict[str, Attachment] = field(default_factory=dict)

    def open(self, name: str) -> Attachment:
        if name not in self.opened:
            self.opened[name] = Attachment(name, self._content(name))
        return self.opened[name]

    def _content(self, name: str) -> bytes:
        if name in self.given:
            return _as_file(name, self.given[name])
        folders = list(dict.fromkeys([*self.folders, Path.cwd()]))
        for folder in folders:
            for spelling in (name, name.replace("\\", "/")):
                if (content := _read(folder / Path(spelling).expanduser())) is not None:
                    return content
        if self.results_folder is not None and name in (copies := read_copies(self.results_folder)):
            return copies[name]
        fix = "Give the file's name in quotes, or from Python a key of data2."
        if self.given:
            fix = f"Nor is it a key of data2. {suggestion(name, list(map(str, self.given)))}"
        raise InputError(f"model.formula names '{name}', which is no file in {' or '.join(map(str, folders))}. {fix}")

    def copies(self) -> bytes:
        """All that were opened, as one archive."""
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for index, attachment in enumerate(self.opened.values()):
                member = zipfile.ZipInfo(str(index))  # A name may be a path, which must not be one in the archive.
                member.comment = attachment.name.encode()
                archive.writestr(member, attachment.content, archive.compression, archive.compresslevel)
        return buffer.getvalue()


def read_copies(results_folder: Path) -> dict[str, bytes]:
    """The files that a run's formula named, as they were when it began."""
    path = results_folder / COPIES_FILE
    if not path.is_file():
        return {}
    try:
        with zipfile.ZipFile(path) as archive:
            return {member.comment.decode(): archive.read(member) for member in archive.infolist()}
    except Exception:
        raise InputError(f"{path} is damaged. Restore it, or fit again.") from None


def _read(path: Path) -> bytes | None:
    try:
        if not path.is_file():
            return None
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{path} is over {_MOST_BYTES / 2**30:g} GB, the limit for a file that a formula names.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"The file {path} cannot be read: {error.strerror}.") from None


def _as_file(name: str, value: Any) -> bytes:
    """A value of `data2`: a DataFrame, a path, or the text of a file."""
    import pandas as pd

    if isinstance(value, bytes):
        return value
    if isinstance(value, pd.DataFrame):
        is_square = value.shape[0] == value.shape[1]
        has_labels = value.index.equals(value.columns) or not isinstance(value.index, pd.RangeIndex)
        return value.to_csv(index=is_square and has_labels, lineterminator="\n").encode()
    if isinstance(value, str) and ("\n" in value or value.rstrip().endswith(";")):
        return value.encode()
    if isinstance(value, str | PathLike):
        if (content := _read(Path(value).expanduser())) is None:
            raise InputError(f"data2: {name} is {value}, which is no file.")
        return content
    raise InputError(
        f"data2: {name} is a {type(value).__name__}, which has no labels. Give a path, or a DataFrame such as "
        "pd.DataFrame(matrix, index=labels, columns=labels)."
    )
