"""What a case of the calibration is: a model, proper priors, a way to make its data, and its methods.

Data sets are small, for speed, and N is small too, since every sampler is right when the estimate has no noise.
Priors are narrow enough that one N suits all the data sets that they give.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bpm_cli.spec.experiment import Method, ProposalName

ROOT = Path(__file__).resolve().parent.parent
DEFAULT = Method(name="Default")


@dataclass(frozen=True)
class Kernel:
    """ABC's kernel. A pilot's scales would depend on the summaries that the noise is to be added to."""

    epsilon: float
    scales: tuple[float, ...]


@dataclass(frozen=True)
class Case:
    name: str
    description: str
    model: dict[str, Any]
    sizes: dict[str, Any]
    """The config's `data.simulate`."""
    priors: dict[str, str]
    methods: list[Method]
    proposal: ProposalName = "auto"
    kernel: Kernel | None = None
    data: Callable[[dict[str, float], np.random.Generator], pd.DataFrame] | None = None
    """Makes a data set from the true values, by their names in the outputs, in place of `data.simulate`.
    It may raise an InputError, to have both drawn again."""
    example: dict[str, float] | None = None
    """Any true values that `data` accepts. Needed where there are no `sizes`, to learn the parameters' names."""
    data2: dict[str, Any] | None = None
    """What the formula's matrices, trees or neighbours stand for."""
    restarts: bool = False
    """Whether the first chains are given up, however they did, and the method is tuned again from their draws."""


def updates(ipm_samples: int, samples: int, blocks: int, *, nets: bool) -> list[Method]:
    """IPM, which needs more samples than the others to move at all, and the partial updates."""
    return [Method(sampler="ipm", numbers="mc", N=ipm_samples), *partial_updates(samples, blocks, nets=nets)]


def partial_updates(samples: int, blocks: int, *, nets: bool) -> list[Method]:
    """CPM and BPM, and BPM with RQMC. IPM is BPM with one block, so it tests nothing more of a model."""
    methods = [
        Method(sampler="cpm", numbers="mc", N=samples, correlation=0.8),
        Method(sampler="bpm", numbers="mc", N=samples, G=blocks),
    ]
    if nets:  # A net of one point is plain MC.
        methods.append(Method(sampler="bpm", numbers="rqmc", N=max(samples, 2), G=blocks))
    return methods


def block_update(samples: int, blocks: int) -> list[Method]:
    return [Method(sampler="bpm", numbers="mc", N=samples, G=blocks)]
