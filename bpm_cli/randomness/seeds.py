"""Independent generators from one seed, each named by what it is for."""

import hashlib

import numpy as np


def generator_for(seed: int, *purpose: str | int) -> np.random.Generator:
    """The same seed and purpose always give the same stream, whatever else has been drawn."""
    digest = hashlib.blake2b(repr((seed, *purpose)).encode(), digest_size=16).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))
