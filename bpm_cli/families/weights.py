"""Weights count observations, so a table of counts gets the default priors of its long form."""

import math

import numpy as np

from bpm_cli.arrays import Flags, Floats, Ints
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design

_NEAR_ONE = 1.2
"""A mean weight within this factor of 1 changes an interval by under a tenth."""
_LEAST_WHOLE_MEAN = 20
"""A survey's weights that were rounded stand for a population. Whole numbers with a smaller mean are counts."""
_CASES = 200_000
"""About as many as are written out to find a response's level and spread, which then hold to three digits."""


def default_weights(design: Design, table: Table) -> Floats | None:
    """Those by which the default priors count the rows. None if each counts once."""
    return design.weights if table.conventions.weighs_defaults else None


def as_cases(rows: Flags, weights: Floats | None) -> Flags | Ints:
    """These rows, each repeated in proportion to its weight, and at least once."""
    if weights is None:
        return rows
    weights = weights[rows]
    if (weights % 1 != 0).any() or weights.sum() > _CASES:
        weights = weights * (_CASES / weights.sum())
    return np.repeat(np.flatnonzero(rows), np.maximum(weights.round(), 1).astype(np.int64))


def note_survey_weights(weights: Floats, what: str, table: Table) -> None:
    """A survey's sampling weights are no counts. `what` has each weight, in the singular."""
    weights = weights[weights > 0]
    if not len(weights):
        return
    mean = float(weights.mean())
    are_counts = (weights % 1 == 0).all() and mean < _LEAST_WHOLE_MEAN
    if are_counts or 1 / _NEAR_ONE < mean < _NEAR_ONE:
        return
    error = f"{math.sqrt(mean):.2g} times too narrow" if mean > 1 else f"{mean**-0.5:.2g} times too wide"
    table.note(
        f"The weights multiply the sample size: {counted(len(weights), what)} count as {weights.sum():,.0f}. That is "
        f"right for frequencies. A survey's sampling weights would make the intervals about {error}, so divide "
        f"those by their mean, {mean:.4g}."
    )
