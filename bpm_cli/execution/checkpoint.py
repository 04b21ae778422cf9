"""One chain on disk: its draws in files that only grow, and its state in a file that is replaced whole.

The state records how long the draws' files were when it was saved, and their checksums. Whatever a killed run
appended after that is cut off. No file holds a pickle.
"""

import io
import os
import zlib
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.execution.folder import Folder, explained
from bpm_cli.samplers.adaptation import Walk
from bpm_cli.samplers.state import ChainState, Draws

FORMAT_VERSION = 1
_PARTS = [field.name for field in fields(Draws)]


class Checkpoint:
    def __init__(self, folder: Folder, stem: str) -> None:
        self._folder, self._stem = folder, f"checkpoints/{stem}"
        self._extents = {part: [0, 0, 0] for part in _PARTS}  # Rows, columns and CRC-32.
        self.state: ChainState | None = None
        path = folder.path / f"{self._stem}.npz"
        if path.exists():
            try:
                self._read_state(path.read_bytes())
            except Exception as error:
                raise self._damaged("npz", str(error)) from None
            self.draws()

    def add(self, state: ChainState, draws: Draws) -> None:
        """Take a chain's progress. It survives a crash only after `save`."""
        for part in _PARTS:
            values, (rows, _, checksum) = getattr(draws, part), self._extents[part]
            content = values.astype("<f8").tobytes()
            with explained(self._folder.path / f"{self._stem}.{part}"):
                path = self._folder.claim(f"{self._stem}.{part}")
                with path.open("ab") as file:
                    file.truncate(8 * rows * values.shape[1])
                    file.write(content)
            self._extents[part] = [rows + len(values), values.shape[1], zlib.crc32(content, checksum)]
        self.state = state

    def save(self) -> None:
        if self.state is None:
            return
        for part in _PARTS:
            path = self._folder.path / f"{self._stem}.{part}"
            with explained(path), path.open("ab") as file:
                os.fsync(file.fileno())
        values: dict[str, Any] = {**vars(self.state), "format_version": FORMAT_VERSION}
        values |= {f"walk.{name}": value for name, value in asdict(values.pop("walk")).items()}
        values |= {f"extent.{part}": extent for part, extent in self._extents.items()}
        buffer = io.BytesIO()
        np.savez(buffer, **values)
        self._folder.write(f"{self._stem}.npz", buffer.getvalue())

    def draws(self) -> Draws:
        parts = {}
        for part, (rows, columns, checksum) in self._extents.items():
            path = self._folder.path / f"{self._stem}.{part}"
            values = np.fromfile(path, "<f8", rows * columns) if path.exists() else np.empty(0)
            if values.size != rows * columns or zlib.crc32(values.data) != checksum:
                raise self._damaged(part, "its length or checksum is not the one recorded")
            parts[part] = values.reshape(rows, columns)
        return Draws(**parts)

    def _read_state(self, content: bytes) -> None:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            values = {name: value.item() if value.ndim == 0 else value for name, value in archive.items()}
        if values.pop("format_version") != FORMAT_VERSION:
            raise ValueError("a later version of bpm wrote it")
        self._extents = {part: values.pop(f"extent.{part}").tolist() for part in _PARTS}
        walk = Walk(**{field.name: values.pop(f"walk.{field.name}") for field in fields(Walk)})
        self.state = ChainState(**values, walk=walk)

    def _damaged(self, suffix: str, reason: str) -> InputError:
        stem = self._folder.path / self._stem
        return InputError(
            f"The checkpoint {stem}.{suffix} is damaged ({reason}). Delete {stem}.npz and use --resume again, "
            "which reruns that one chain."
        )
