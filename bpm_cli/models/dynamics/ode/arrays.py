"""What the solver's kernels read, and what they work in."""

from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.compiled.lanes import WIDTH, aligned_zeros

TOLERANCE = 1e-7
"""The relative error of one step. It keeps that of a whole solution near 1e-6."""
MOST_STEPS = 100_000
"""Explicit ones, or as much work in implicit ones, after which a solve has failed."""
_VECTORS = 12
"""That the steps work in."""


class Ode(NamedTuple):
    held_code: Ints
    """What stays the same through a solve, given the inputs and the states that are not solved for."""
    code: Ints
    """From there to the derivatives."""
    states: Ints
    slopes: Ints
    """The register of each state, and of its derivative."""
    elapsed: int
    """The register of the time since the step's start."""
    entries: Ints
    """If x' = A x + b, the row, the column and the register of each entry of (A, b) that is not zero."""
    is_linear: bool
    implicit_cost: int
    """The work of an implicit step, in explicit ones."""
    together: bool
    """Whether eight lanes take the same steps, so that the differences between them are smooth."""
    tolerance: float = TOLERANCE
    most_steps: int = MOST_STEPS


class Scratch(NamedTuple):
    """The last axis of each is the eight lanes."""

    vectors: Floats
    matrices: Floats
    lengths: Floats
    """The time to solve over."""
    steps: Floats
    """The step to try first, or 0 for the whole length. A solve leaves here the one that it would take next."""
    spent: Ints
    """One number: the explicit steps so far, or as much other work."""


def scratch_for(ode: Ode) -> Scratch:
    size = len(ode.states)
    vectors = aligned_zeros(_VECTORS, size, WIDTH)
    matrices = aligned_zeros(2, size + 1, size + 1, WIDTH)
    return Scratch(vectors, matrices, aligned_zeros(WIDTH), aligned_zeros(WIDTH), np.zeros(1, np.int64))
