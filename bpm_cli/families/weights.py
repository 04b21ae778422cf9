"""Weights count observations. A survey's sampling weights do not, and would multiply the sample's size."""

import math

from bpm_cli.arrays import Floats
from bpm_cli.files.table import Table, counted

_NEAR_ONE = 1.2
"""A mean weight within this factor of 1 changes an interval by under a tenth."""
_LEAST_WHOLE_MEAN = 20
"""A survey's weights that were rounded stand for a population. Whole numbers with a smaller mean are counts."""


def note_survey_weights(weights: Floats, what: str, table: Table) -> None:
    """`what` has each weight, in the singular."""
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
