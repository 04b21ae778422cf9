"""Refusing a sampler that a model cannot serve or a machine cannot hold, before anything is allocated."""

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.models.base import Model, Request
from bpm_cli.randomness.layout import Layout
from bpm_cli.samplers.sampler import MEMORY_LIMIT, Sampler
from bpm_cli.spec.experiment import Method


def gigabytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB"


def stated_layout(model: Model, method: Method) -> Layout:
    """The layout at the method's N, or at the smallest N if a rule is to choose it."""
    blocks = 1 if method.sampler != "bpm" else method.G if isinstance(method.G, int) else None
    if isinstance(method.N, int):
        return model.layout(Request(method.N, blocks, method.correlated))
    layout = model.layout(Request(least_samples(model, blocks, method.correlated), blocks, method.correlated))
    if isinstance(method.N, str):
        return layout
    if not model.ragged:
        raise InputError("This model takes one N, not a list. Give a number or a rule.")
    if len(method.N) != layout.unit_count:
        raise InputError(
            f"N lists {len(method.N)} numbers, but the data have {layout.unit_count} {model.unit}s. "
            "Use N: static to tune for these data."
        )
    return layout.with_counts(np.array(method.N))


def least_samples(model: Model, blocks: int | None, correlated: bool) -> int:
    """Where the units are the samples themselves, as in a subsample, there must be one for every block."""
    least = model.preferences.least_samples
    units = [model.layout(Request(samples, None, correlated)).unit_count for samples in (least, 4 * least)]
    return max(least, blocks or 1) if units[1] > units[0] else least


def check_method(model: Model, method: Method) -> None:
    try:
        _check(model, method)
    except InputError as error:
        raise InputError(f"method {method.label}: {error}") from None


def _check(model: Model, method: Method) -> None:
    layout = stated_layout(model, method)
    if isinstance(method.G, int) and layout.most_blocks < method.G:
        raise InputError(
            f"G is {method.G}, but there are only {layout.most_blocks} {model.unit}s to divide into blocks. "
            f"Set G to {layout.most_blocks} or less, or to auto."
        )
    if method.numbers == "rqmc" and layout.averaging == "none":
        raise InputError(
            "numbers: rqmc needs an estimate that is a plain average over its samples, and this model's is not. "
            "Use numbers: mc."
        )
    if method.N == "adaptive" and not model.ragged:
        raise InputError(
            "N: adaptive needs a likelihood that is a product of importance sampling estimates, each with an N "
            "of its own, and this model's is not. Use N: static."
        )
    memory = Sampler(model, layout).memory
    if memory > MEMORY_LIMIT:
        raise InputError(
            f"N = {layout.samples:,.0f} means {layout.size:,} random numbers and about {gigabytes(memory)} for "
            f"each chain; the limit is {gigabytes(MEMORY_LIMIT)}. Lower N or the size of the model, or use N: auto."
        )
