"""One chain's progress: its draws in files that only grow, and its state in a file that is replaced whole.

The state records how long the draws' files were when it was saved, and their checksums. Whatever a killed run
appended after that is ignored, and then written over.
"""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.execution.archive import damaged, pack, unpacked
from bpm_cli.execution.folder import Folder
from bpm_cli.samplers.adaptation import Walk
from bpm_cli.samplers.state import ChainState, Draws
from bpm_cli.version import __version__

_PARTS = ("kept", "latents")


@dataclass(frozen=True)
class _Progress:
    """Replaced whole, so that an interrupt cannot part a state from its draws."""

    state: ChainState | None = None
    goal: int = 0
    extents: dict[str, list[int]] = field(default_factory=lambda: {part: [0, 0, 0] for part in _PARTS})
    """The rows, columns and CRC-32 of what is on disk."""
    unsaved: tuple[Draws, ...] = ()
    version: str | None = __version__
    """Of the package that made the state. The first two releases recorded none."""


class Checkpoint:
    def __init__(self, method_index: int, chain: int) -> None:
        self._stem = f"checkpoints/method-{method_index + 1}-chain-{chain + 1}"
        self._progress, self._folder = _Progress(), Path()

    @property
    def file_names(self) -> list[str]:
        return [f"{self._stem}.{suffix}" for suffix in ("npz", *_PARTS)]

    @property
    def state(self) -> ChainState | None:
        return self._progress.state

    @property
    def done(self) -> int:
        return self.state.iteration if self.state else 0

    @property
    def goal(self) -> int:
        """The length that the chain was last asked to reach."""
        return self._progress.goal

    @property
    def is_of_this_release(self) -> bool:
        return self.state is not None and self._progress.version == __version__

    def load(self, folder: Path) -> None:
        """Take up what the folder holds of this chain, if anything, and check it."""
        self._folder = folder
        if not (path := folder / f"{self._stem}.npz").exists():
            return
        with unpacked(path, self._remedy) as values:
            if values["name"] != self._stem:
                raise ValueError("it belongs to another chain")
            state = ChainState(**values["state"] | {"walk": Walk(**values["state"]["walk"])})
            self._progress = _Progress(state, values["goal"], values["extents"], version=values.get("version"))
            self.draws()

    def add(self, state: ChainState, draws: Draws, goal: int) -> None:
        """Take a chain's progress. It survives a crash only after `save`."""
        unsaved = self._progress.unsaved
        if len(draws.kept) or len(draws.latents) or not unsaved:
            unsaved = (*unsaved, draws)
        self._progress = replace(self._progress, state=state, goal=goal, unsaved=unsaved, version=__version__)

    def save(self, folder: Folder) -> None:
        progress, extents = self._progress, {}
        if progress.state is None or not progress.unsaved:
            return
        for part, (rows, _, checksum) in progress.extents.items():
            values = np.concatenate([getattr(draws, part) for draws in progress.unsaved])
            content = values.astype("<f8", copy=False).ravel().view(np.uint8).data
            if len(values):
                folder.write_from(f"{self._stem}.{part}", 8 * rows * values.shape[1], content)
            extents[part] = [rows + len(values), values.shape[1], zlib.crc32(content, checksum)]
        state = {**vars(progress.state), "walk": vars(progress.state.walk)}
        record = {"name": self._stem, "goal": progress.goal, "extents": extents, "state": state}
        folder.write(f"{self._stem}.npz", pack(record | {"version": progress.version}))
        self._folder, self._progress = folder.path, replace(progress, extents=extents, unsaved=())

    def draws(self) -> Draws:
        """All of them, saved or not. The chain must have started."""
        parts = {}
        for part, (_, columns, _) in self._progress.extents.items():
            pieces = [self._read(part)] if columns else []
            pieces += [getattr(draws, part) for draws in self._progress.unsaved]
            parts[part] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return Draws(**parts)

    def _read(self, part: str) -> Floats:
        path, (rows, columns, checksum) = self._folder / f"{self._stem}.{part}", self._progress.extents[part]
        values = np.fromfile(path, "<f8", rows * columns) if path.is_file() else np.empty(0)
        if values.size != rows * columns or zlib.crc32(values.data) != checksum:
            raise damaged(path, "its length or checksum is not the one recorded", self._remedy)
        return values.reshape(rows, columns)

    @property
    def _remedy(self) -> str:
        return f"Delete {self._folder / self._stem}.npz and use --resume again, which reruns that one chain."
