"""Evenly spread standard normals for fitting, which are the same in every run."""

from functools import cache

from bpm_cli.arrays import Floats
from bpm_cli.randomness.layout import Layout
from bpm_cli.randomness.seeds import generator_for
from bpm_cli.randomness.source import Source


@cache
def nodes_for(size: int, count: int, purpose: str) -> Floats:
    """Shape (size, count)."""
    layout = Layout.even(1, count, width=size, averaging="within_units")
    return Source(layout, "rqmc").draw(generator_for(0, "nodes", purpose))
