"""Fresh random numbers for a layout, MC or RQMC, one block at a time."""

from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from bpm_cli.arrays import Bits, Floats, Ints
from bpm_cli.compiled.jit import kernel
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.nets import NET_DIMENSIONS, fill_nets
from bpm_cli.randomness.sobol import sobol_generators
from bpm_cli.randomness.streams import fill_keys, fill_normals, fill_uniforms, fill_unit_streams, to_normals

Numbers = Literal["mc", "rqmc"]


def draw_keys(generator: np.random.Generator, count: int) -> Bits:
    return generator.bit_generator.random_raw(count)


@kernel
def fill_block(out: Floats, offsets: Ints, key: np.uint64, generators: Bits, across_units: bool, uniform: bool) -> None:
    """Fill a (width, cells) array for the units that `offsets` delimit. No generators means plain MC."""
    flat = out.reshape(out.size)
    if len(generators):
        unit_keys = np.empty(len(offsets) - 1, np.uint64)
        fill_keys(unit_keys, key)
        fill_nets(out, offsets, unit_keys, generators, across_units)
        if not uniform:
            to_normals(flat)
    elif uniform:
        fill_uniforms(flat, key)
    else:
        fill_normals(flat, key)


class Source:
    """The distribution of u: independent over `block_count` blocks of a layout."""

    def __init__(self, layout: Layout, numbers: Numbers = "mc", block_count: int = 1) -> None:
        self.layout = layout
        self.edges = layout.block_edges(block_count)
        self.across_units = layout.averaging == "across_units"
        self.generators: Bits = np.empty((0, 0), np.uint64)
        if numbers == "rqmc":
            dimensions = NET_DIMENSIONS if self.across_units else min(layout.width, NET_DIMENSIONS)
            self.generators = sobol_generators(
                dimensions, int(layout.counts[layout.renewed :].max(initial=1)).bit_length()
            )

    @cached_property
    def _pieces(self) -> list[tuple[Ints, tuple[int, int]]]:
        """The offsets and shape of each part of u that one key fills. Only nets across units need one a block."""
        layout, edges = self.layout, self.edges if self.across_units and len(self.generators) else self.edges[[0, -1]]
        pieces = [layout.offsets[first : last + 1] for first, last in pairwise(edges)]
        return [(offsets, (layout.width, int(offsets[-1] - offsets[0]))) for offsets in pieces]

    def draw(self, generator: np.random.Generator) -> Floats:
        """All of u."""
        layout = self.layout
        blocks = [np.empty(shape) for _, shape in self._pieces]
        for index, (offsets, _) in enumerate(self._pieces):
            key = np.uint64(generator.bit_generator.random_raw())
            if len(self.generators):
                fill_block(blocks[index], offsets, key, self.generators, self.across_units, layout.uniform)
            else:  # The same numbers, without compiling the nets.
                (fill_uniforms if layout.uniform else fill_normals)(blocks[index].reshape(-1), key)
        if layout.renewed:
            draw = generator.random if layout.uniform else generator.standard_normal
            blocks.insert(0, draw((layout.width, layout.renewed_cells)))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)

    def read_streams(self, unit_keys: Bits) -> Floats:
        """All of u from one key a unit. With other counts, the same keys give a prefix or an extension."""
        u = np.empty(self.layout.shape)
        if len(self.generators):
            fill_nets(u, self.layout.offsets, unit_keys, self.generators, False)
        else:
            fill_unit_streams(u, self.layout.offsets, unit_keys)
        if not self.layout.uniform:
            to_normals(u.reshape(-1))
        return u
