"""Plain Monte Carlo numbers as a pure function of a 64-bit key and a position.

Position i of a key's stream is the SplitMix64 output for the state key + i * gamma. No value depends on the one
before, so a fill vectorises, and a stream can be read again to any length. Keys come from NumPy's generators.
"""

import math

import numpy as np

from bpm_cli.arrays import Bits, Floats, Ints
from bpm_cli.compiled.jit import inline, kernel
from bpm_cli.compiled.vector_math import (
    CENTRAL_REACH,
    central_quantile,
    float_of,
    log_of_normal,
    tail_quantile,
    unit_circle,
)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIX = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIX = np.uint64(0x94D049BB133111EB)
_TILE = 1024
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)


@inline
def stream_bits(key: np.uint64, position: int) -> np.uint64:
    state = key + np.uint64(position + 1) * _GAMMA
    state = (state ^ (state >> np.uint64(30))) * _FIRST_MIX
    state = (state ^ (state >> np.uint64(27))) * _SECOND_MIX
    return state ^ (state >> np.uint64(31))


@inline
def to_uniform(bits: np.uint64) -> float:
    """The midpoint of the cell, one of 2^52, that the leading bits pick: never 0 and never 1."""
    return float_of(np.int64(_BITS_OF_ONE | (bits >> np.uint64(12)))) - (1.0 - 2.0**-53)


@kernel
def to_normals(values: Floats) -> None:
    """Uniforms to normals by inversion, in place. The dear tails are set aside and done together."""
    places, tails = np.empty(_TILE, np.uint64), np.empty(_TILE)
    for start in range(0, len(values), _TILE):
        tile, count = values[start : start + _TILE], np.uint64(0)
        for index in range(len(tile)):
            places[count], tails[count] = index, tile[index]
            count += np.uint64(abs(tile[index] - 0.5) > CENTRAL_REACH)
        for index in range(len(tile)):
            tile[index] = central_quantile(tile[index])
        for index in range(count):
            tails[index] = tail_quantile(tails[index])
        for index in range(count):
            tile[places[index]] = tails[index]


@inline
def _normal_pair(key: np.uint64, pair: int) -> tuple[float, float]:
    radius = math.sqrt(-2 * log_of_normal(to_uniform(stream_bits(key, 2 * pair))))
    cosine, sine = unit_circle(to_uniform(stream_bits(key, 2 * pair + 1)))
    return radius * cosine, radius * sine


@kernel
def fill_normals(out: Floats, key: np.uint64) -> None:
    """By Box and Muller's method, which is quicker than inversion where the numbers need form no net."""
    half = len(out) // 2
    first, second = out[:half], out[half:]
    for pair in range(half):
        first[pair], second[pair] = _normal_pair(key, pair)
    if len(out) % 2:
        out[-1] = _normal_pair(key, half)[0]


@kernel
def fill_uniforms(out: Floats, key: np.uint64) -> None:
    for index in range(len(out)):
        out[index] = to_uniform(stream_bits(key, index))


@kernel
def fill_keys(out: Bits, key: np.uint64) -> None:
    for index in range(len(out)):
        out[index] = stream_bits(key, index)


@kernel
def fill_unit_streams(out: Floats, offsets: Ints, unit_keys: Bits) -> None:
    """Give each unit the start of its own streams, so that more samples extend the numbers it had."""
    for row in range(out.shape[0]):
        for unit in range(len(unit_keys)):
            key = stream_bits(unit_keys[unit], row)
            cells = out[row, offsets[unit] : offsets[unit + 1]]
            for sample in range(len(cells)):
                cells[sample] = to_uniform(stream_bits(key, sample))
