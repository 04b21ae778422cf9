"""The one way to write into a results folder.

A manifest lists the files that bpm wrote, by command, and no other file is ever moved, replaced or removed. A lock
keeps two commands out of one folder, and each file appears whole or not at all.
"""

import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock, Timeout

from bpm_cli.errors import InputError, RunError

MANIFEST = ".bpm-files.json"
_LOCK = ".bpm-lock"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def file_stem(text: str) -> str:
    """A user's name as a file name that is safe on any system; different names stay different."""
    stem = re.sub(r"[^\w .,=+()-]", lambda found: quote(found[0], safe=""), text)
    if stem[0] in ". " or _DEVICES.fullmatch(stem):
        stem = f"%{ord(stem[0]):02X}{stem[1:]}"
    return f"{stem[:-1]}%{ord(stem[-1]):02X}" if stem[-1] in ". " else stem


class Folder:
    def __init__(self, path: Path, command: str) -> None:
        self.path, self._command = path, command
        manifest = path / MANIFEST
        self._owners: dict[str, str] = json.loads(manifest.read_text("utf-8")) if manifest.exists() else {}

    def refuse_foreign(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._owners and os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} exists and bpm did not write it. Move it, or choose another --out."
                )

    def clear(self, overwrite: bool, also: Iterable[str] = ()) -> Path | None:
        """Delete this command's earlier files, or move them to a subfolder, which is returned."""
        names = [name for name, owner in self._owners.items() if owner == self._command or name in also]
        present = [name for name in names if (self.path / name).exists()]
        aside = None
        if present and not overwrite:
            candidates = (self.path / f"earlier-{number}" for number in itertools.count(1))
            aside = next(candidate for candidate in candidates if not candidate.exists())
            aside.mkdir()
            (aside / MANIFEST).write_text(json.dumps({name: self._owners[name] for name in present}), "utf-8")
        for name in present:
            if aside is None:
                (self.path / name).unlink()
            else:
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                (self.path / name).replace(aside / name)
        self._owners = {name: owner for name, owner in self._owners.items() if name not in names}
        self._save_manifest()
        return aside

    def claim(self, name: str) -> Path:
        """Record a file as ours before it exists, so that a crash cannot orphan it."""
        if self._owners.get(name) != self._command:
            self.refuse_foreign([name])
            self._owners[name] = self._command
            self._save_manifest()
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        return self.path / name

    def write(self, name: str, content: str | bytes) -> None:
        with explained(self.path / name):
            _replace(self.claim(name), content.encode("utf-8") if isinstance(content, str) else content)

    def _save_manifest(self) -> None:
        _replace(self.path / MANIFEST, json.dumps(self._owners, indent=1).encode("utf-8"))


def _replace(path: Path, content: bytes) -> None:
    partial = path.with_name(".bpm-partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Could not write {path}: {error.strerror or error}. What was checkpointed is kept: "
            "mend the cause and run again with --resume."
        ) from None


@contextmanager
def open_folder(path: Path, command: str) -> Iterator[Folder]:
    lock = FileLock(path / _LOCK)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another bpm command is writing to {path}. Wait for it, or choose another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror or error}. Choose another --out."
        ) from None
    try:
        yield Folder(path, command)
    finally:
        lock.release()
