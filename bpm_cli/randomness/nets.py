"""Sobol points under Matousek's random linear scrambling and a digital shift.

Point j of a digital net is the XOR of the generator columns that the bits of j pick. Scrambling multiplies
the generator by a random lower-triangular bit matrix, which keeps the net a net, and the shift makes every
single point uniform. SciPy takes far longer than an iteration to scramble a generator.
"""

import numpy as np

from bpm_cli.arrays import Bits, Floats, Ints
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.randomness.streams import stream_bits, to_uniform

NET_DIMENSIONS = 128
"""Further coordinates come from further nets in a random order; Sobol's own are poor by then."""

_TOP_BIT = np.uint64(1 << 63)


@inline
def _scramble(points: Bits, count: int, generator: Bits, key: np.uint64, matrix: Bits) -> None:
    """One coordinate of the first `count` points."""
    points[0] = stream_bits(key, 0)
    filled, digit = 1, 0
    while filled < count:
        matrix[digit] = (stream_bits(key, digit + 1) | _TOP_BIT) >> np.uint64(digit)
        column = np.uint64(0)
        for row in range(digit + 1):
            column ^= matrix[row] * ((generator[digit] >> np.uint64(63 - row)) & np.uint64(1))
        for point in range(np.uint64(min(filled, count - filled))):
            points[np.uint64(filled) + point] = points[point] ^ column
        filled *= 2
        digit += 1


@inline
def _shuffle(order: Ints, count: int, key: np.uint64) -> None:
    for index in range(count):
        other = int(to_uniform(stream_bits(key, index)) * (index + 1))
        order[index] = order[other]
        order[other] = index


@kernel
def fill_nets(out: Floats, offsets: Ints, unit_keys: Bits, generators: Bits, across_units: bool) -> None:
    """Fill the cells of some units with uniforms that form nets along each unit's samples.

    Each unit gets a net of its own, or with `across_units` one net spans them all. Where one weight reads
    several nets, each is put in a random order, or their j-th points would be related.
    """
    most = 1
    for unit in range(len(unit_keys)):
        most = max(most, offsets[unit + 1] - offsets[unit])
    points, order, matrix = np.empty(most, np.uint64), np.zeros(most, np.int64), np.empty(64, np.uint64)
    dimension = 0
    for unit in range(len(unit_keys)):
        start, count = np.uint64(offsets[unit] - offsets[0]), offsets[unit + 1] - offsets[unit]
        dimension = dimension if across_units else 0
        for row in range(out.shape[0]):
            key = stream_bits(unit_keys[unit], row)
            shuffled = across_units or row >= len(generators)
            if shuffled and dimension == 0:
                _shuffle(order, count, stream_bits(key, 64))
            _scramble(points, count, generators[dimension], key, matrix)
            if shuffled:
                for sample in range(np.uint64(count)):
                    out[row, start + sample] = to_uniform(points[order[sample]])
            else:
                for sample in range(np.uint64(count)):
                    out[row, start + sample] = to_uniform(points[sample])
            dimension = dimension + 1 if dimension + 1 < len(generators) else 0
