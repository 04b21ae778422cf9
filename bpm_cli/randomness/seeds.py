"""Independent generators from one seed, each named by what it is for."""

import hashlib
from collections.abc import Callable

import numpy as np


def generator_for(seed: int, *purpose: str | int) -> np.random.Generator:
    """The same seed and purpose always give the same stream, whatever else has been drawn."""
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=16).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))


def numbered_generators(seed: int, *purpose: str | int) -> Callable[[int], np.random.Generator]:
    """An independent stream for each number, far more cheaply than a generator each. Each ends the one before."""
    bits = np.random.Philox(key=generator_for(seed, *purpose).bit_generator.random_raw(2))
    generator, state = np.random.Generator(bits), bits.state

    def numbered(number: int) -> np.random.Generator:
        state["state"]["counter"][-1] = number
        bits.state = state
        return generator

    return numbered
