"""The one way to write into a results folder.

A manifest lists the files that bpm wrote, by command, and no other file is ever moved, replaced or removed.
A lock keeps two commands out of one folder, and each file appears whole or not at all. Files are cleared away
by first writing down which, so that whoever opens the folder next can finish what a killed command began.
"""

import hashlib
import itertools
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote

from filelock import FileLock, Timeout

from bpm_cli.errors import InputError, RunError

MANIFEST = ".bpm-files.json"
_CLEARING = ".bpm-clearing.json"
_LOCK = ".bpm-lock"
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_LONGEST_STEM = 200
_PAUSES_FOR_READERS = (0.01, 0.1, 1.0) if sys.platform == "win32" else ()
"""In seconds. Windows replaces no file that is open, and virus scanners open each new one for a moment."""
_RESUMABLE = ("run", "report")
"""The commands that have --resume."""
_SECONDS_WORTH_FLUSHING = 5.0
"""Less work than this is cheaper to repeat after a power cut than to wait for the disk on every run."""


def file_stem(text: str) -> str:
    """A user's name as a file name that is safe on any system; different names stay different."""
    stem = re.sub(r"[^\w .,=+()-]", lambda found: quote(found[0], safe=""), text)
    if stem[0] in ". " or _DEVICES.fullmatch(stem):
        stem = f"%{ord(stem[0]):02X}{stem[1:]}"
    if len(encoded := stem.encode()) > _LONGEST_STEM:
        start = encoded[: _LONGEST_STEM - 17].decode(errors="ignore")
        return f"{start}~{hashlib.sha256(encoded).hexdigest()[:16]}"
    return f"{stem[:-1]}%{ord(stem[-1]):02X}" if stem[-1] in ". " else stem


def own_file(path: Path, command: str) -> Path:
    """Where a command's file is now: another command that needed the name will have renamed it."""
    renamed = path.with_name(_renamed(path.name, command))
    return renamed if renamed.exists() else path


def _renamed(name: str, owner: str) -> str:
    stem, _, suffix = name.rpartition(".")
    return f"{stem}.{owner}.{suffix}"


class Folder:
    def __init__(self, path: Path, command: str, note: Callable[[str], None]) -> None:
        self.path, self._command, self._note = path, command, note
        self._opened = time.monotonic()
        self._owners: dict[str, str] = {}
        if (path / MANIFEST).exists():
            with self._reading(MANIFEST) as owners:
                self._owners = self._checked(owners)
        if (path / _CLEARING).exists():
            with self._reading(_CLEARING) as clearing:
                files, into = self._checked(clearing["files"]), clearing["into"]
                self._checked({f"{into}/{name}": owner for name, owner in files.items() if into})
            self._finish_clearing(files, into)
            if into:
                note(f"Earlier results were moved to {path / into}.")

    def refuse_foreign(self, names: Iterable[str]) -> None:
        for name in names:
            path = self.path / name
            if name not in self._owners and os.path.lexists(path):
                raise InputError(f"{path} exists and bpm did not write it. Move it, or choose another --out.")
            if path.parent != self.path and (path.parent.is_symlink() or path.parent.is_file()):
                raise InputError(f"{path.parent} is not a plain folder. Move it, or choose another --out.")

    def clear(
        self, overwrite: bool, also: Iterable[str] = (), keep: Iterable[str] = (), dependents: Iterable[str] = ()
    ) -> Path | None:
        """Delete this command's earlier files, or move them to a subfolder, which is returned.

        Another command's files stay, but any that has a name in `also` is renamed to make room. Those of the
        `dependents` were computed from this command's, and go with them.
        """
        kept = set(keep)
        files = {name: owner for name, owner in self._owners.items() if owner == self._command and name not in kept}
        if files:
            commands = set(dependents)
            files |= {name: owner for name, owner in self._owners.items() if owner in commands}
        into = None
        if not overwrite and any((self.path / name).is_file() for name in files):
            candidates = (f"earlier-{number}" for number in itertools.count(1))
            into = next(name for name in candidates if not os.path.lexists(self.path / name))
        if files:
            self._replace(self.path / _CLEARING, json.dumps({"files": files, "into": into}).encode())
            self._finish_clearing(files, into)
        for name in also:
            self._make_room(name)
        return self.path / into if into else None

    def claim(self, *names: str) -> None:
        """Record files as ours before they exist, so that a crash cannot orphan them."""
        if new := [name for name in names if self._owners.get(name) != self._command]:
            self.refuse_foreign(new)
            for name in new:
                self._make_room(name)
            self._save_manifest(self._owners | dict.fromkeys(new, self._command))

    def write(self, name: str, content: str | bytes) -> None:
        self.claim(name)
        self._replace(self.path / name, content.encode("utf-8") if isinstance(content, str) else content)

    def write_from(self, name: str, offset: int, content: bytes | memoryview) -> None:
        """Keep the file's first `offset` bytes, and put `content` after them."""
        self.claim(name)
        path = self.path / name
        with self._explained(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("r+b" if offset else "wb") as file:
                file.seek(offset)
                file.write(content)
                file.truncate()
                if offset > 0 or self._is_worth_flushing():
                    _flush(file)

    def _make_room(self, name: str) -> None:
        owner = self._owners.get(name, self._command)
        if owner != self._command and (self.path / name).is_file():
            renamed = _renamed(name, owner)
            self.refuse_foreign([renamed])
            self._save_manifest(self._owners | {renamed: owner})
            with self._explained(self.path / renamed):
                (self.path / name).replace(self.path / renamed)
            self._note(f"The {name} of bpm {owner} is now {self.path / renamed}.")

    def _finish_clearing(self, files: dict[str, str], into: str | None) -> None:
        if into:
            self._replace(self.path / into / MANIFEST, json.dumps(files, indent=1).encode())
        with self._explained(self.path):
            # The presence of run.json says that a folder is whole, so it is the first to go.
            for name in sorted(files, key=lambda name: name != "run.json"):
                path = self.path / name
                if path.is_file() and into:
                    (self.path / into / name).parent.mkdir(parents=True, exist_ok=True)
                    path.replace(self.path / into / name)
                elif path.is_file():
                    path.unlink()
            self._save_manifest({name: owner for name, owner in self._owners.items() if name not in files})
            (self.path / _CLEARING).unlink()

    def _save_manifest(self, owners: dict[str, str]) -> None:
        self._replace(self.path / MANIFEST, json.dumps(owners, indent=1).encode())
        self._owners = owners

    def _replace(self, path: Path, content: bytes) -> None:
        with self._explained(path):
            write_whole(path, content, self.path / ".bpm-partial", durable=path.exists() or self._is_worth_flushing())

    def _is_worth_flushing(self) -> bool:
        return time.monotonic() - self._opened > _SECONDS_WORTH_FLUSHING

    def _explained(self, path: Path) -> AbstractContextManager[None]:
        return explained(path, resumable=self._command in _RESUMABLE)

    @contextmanager
    def _reading(self, name: str) -> Iterator[Any]:
        try:
            yield json.loads((self.path / name).read_text("utf-8"))
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"{self.path / name} is damaged ({error}), so bpm cannot tell its files from yours. "
                "Restore it, or choose another --out."
            ) from None

    def _checked(self, owners: dict[str, str]) -> dict[str, str]:
        root = self.path.resolve()
        for name, owner in owners.items():
            if ".." in Path(name).parts or not (root / name).parent.resolve().is_relative_to(root):
                raise ValueError(f"it lists {name!r}, which is outside the folder")
            if not re.fullmatch(r"[\w -]+", owner):
                raise ValueError(f"{owner!r} is no command")
        return owners


def write_whole(path: Path, content: bytes, partial: Path, durable: bool = True) -> None:
    """Write `partial`, on the same disk, and then give it the name, so that a failure leaves what was there."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.unlink(missing_ok=True)
    try:
        with partial.open("xb") as file:
            file.write(content)
            if durable:
                _flush(file)
        _rename(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _rename(old: Path, new: Path) -> None:
    for seconds in _PAUSES_FOR_READERS:
        with suppress(PermissionError):
            old.replace(new)
            return
        time.sleep(seconds)
    old.replace(new)


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def explained(path: Path, resumable: bool = True) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = f"Could not write {path}: {str(error.strerror or error).rstrip('.')}."
        if isinstance(error, PermissionError) and sys.platform == "win32":
            cause += " Close it if a spreadsheet or another program has it open."
        if resumable:
            fix = "What was checkpointed is kept: mend the cause and run again with --resume."
        else:
            fix = "Mend the cause and run the command again."
        raise RunError(f"{cause} {fix}") from None


@contextmanager
def open_folder(path: Path, command: str, note: Callable[[str], None] = lambda _: None) -> Iterator[Folder]:
    """Lock the folder. If nothing is then written, no trace is left: not even the folder, if it is new."""
    lock = FileLock(path / _LOCK)
    try:
        created = list(itertools.takewhile(lambda folder: not folder.exists(), (path, *path.parents)))
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another bpm command is writing to {path}. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror or error}. Choose another --out.") from None
    try:
        yield Folder(path, command, note)
    finally:
        unused = not (path / MANIFEST).exists()
        if unused:
            with suppress(OSError):  # Windows refuses, and removes it on release.
                (path / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for folder in created if unused else []:
                folder.rmdir()
