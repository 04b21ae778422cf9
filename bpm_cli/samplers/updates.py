"""How u is proposed: IPM, CPM and BPM as one update.

One of G blocks moves to c u + sqrt(1 - c^2) e, with e fresh. BPM has c = 0, CPM has G = 1, and IPM has both.
A layout's renewed units are redrawn as well, whichever block moves.
The proposal is written into a twin of the state, so a rejection cannot disturb the state itself.
"""

import math
from collections.abc import Callable

import numpy as np

from bpm_cli.arrays import Bits, Floats, Ints
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import normal_quantile
from bpm_cli.randomness.source import Source, fill_block
from bpm_cli.randomness.streams import fill_normals, fill_uniforms


class Update:
    def __init__(self, source: Source, correlation: float, u: Floats) -> None:
        self.current = u.copy()
        self._trial = u.copy()
        layout = source.layout
        # Each argument of a kernel costs as much as a few dozen random numbers, so the plainest case has few.
        if correlation == 0 and not len(source.generators) and len(source.edges) > 2:
            self._move: Callable[..., None] = _redraw_block
            self._settings: tuple = layout.offsets[source.edges], layout.uniform
        else:
            nets = source.generators, source.across_units
            self._move, self._settings = _move_block, (correlation, layout.offsets, source.edges, *nets, layout.uniform)
        # As the second of two blocks, of which the first is empty.
        self._renewed = (np.array([0, 0, layout.renewed_cells]), layout.uniform) if layout.renewed else None
        self._proposed = self._stale = 0

    def propose(self, block: int, key: np.uint64) -> Floats:
        """The proposed u, valid until `accept` or `reject`."""
        self._proposed = block
        self._move(self.current, self._trial, self._stale, block, key, *self._settings)
        if self._renewed:
            _redraw_block(self.current, self._trial, 0, 1, ~key, *self._renewed)
        return self._trial

    def accept(self) -> None:
        self.current, self._trial, self._stale = self._trial, self.current, self._proposed

    def reject(self) -> None:
        """The twin now differs from the state in one block, which the next proposal mends first."""
        self._stale = self._proposed


@inline
def _mend(current: Floats, trial: Floats, first: int, last: int) -> None:
    for row in range(trial.shape[0]):
        for cell in range(np.uint64(first), np.uint64(last)):
            trial[row, cell] = current[row, cell]


@kernel
def _redraw_block(
    current: Floats, trial: Floats, stale: int, block: int, key: np.uint64, cuts: Ints, uniform: bool
) -> None:
    """`_move_block` for plain BPM with MC numbers."""
    _mend(current, trial, cuts[stale], cuts[stale + 1])
    first, count = np.uint64(cuts[block]), np.uint64(cuts[block + 1] - cuts[block])
    fresh = np.empty(trial.shape[0] * np.int64(count))
    if uniform:
        fill_uniforms(fresh, key)
    else:
        fill_normals(fresh, key)
    for row in range(np.uint64(trial.shape[0])):
        for cell in range(count):
            trial[row, first + cell] = fresh[row * count + cell]


@kernel
def _move_block(
    current: Floats,
    trial: Floats,
    stale: int,
    block: int,
    key: np.uint64,
    correlation: float,
    offsets: Ints,
    edges: Ints,
    generators: Bits,
    across_units: bool,
    uniform: bool,
) -> None:
    if stale != block:
        _mend(current, trial, offsets[edges[stale]], offsets[edges[stale + 1]])
    offsets = offsets[edges[block] : edges[block + 1] + 1]
    first, count = np.uint64(offsets[0]), offsets[-1] - offsets[0]
    whole = count == trial.shape[1]
    fresh = trial if whole else np.empty((trial.shape[0], count))
    fill_block(fresh, offsets, key, generators, across_units, uniform and correlation == 0)
    if whole and correlation == 0:
        return
    innovation = math.sqrt(1 - correlation * correlation)
    for row in range(trial.shape[0]):
        if uniform and correlation != 0:  # Uniforms move as the normals that they are the probabilities of.
            for cell in range(np.uint64(count)):
                normal = correlation * normal_quantile(current[row, first + cell]) + innovation * fresh[row, cell]
                moved = 0.5 * math.erfc(-normal / math.sqrt(2))
                trial[row, first + cell] = min(max(moved, 2.0**-53), 1 - 2.0**-53)
        elif whole:  # `fresh` is `trial`, and the compiler vectorises only if it sees one name.
            for cell in range(np.uint64(count)):
                trial[row, cell] = correlation * current[row, cell] + innovation * trial[row, cell]
        else:
            for cell in range(np.uint64(count)):
                trial[row, first + cell] = correlation * current[row, first + cell] + innovation * fresh[row, cell]
