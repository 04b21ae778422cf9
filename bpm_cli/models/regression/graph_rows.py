"""The rows that the joint integrator sees, which may be fewer than the data's, or others with the same likelihood."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.integrate.joint.tiers import Factor


class GraphRows(NamedTuple):
    likelihood: Likelihood
    factors: list[Factor]
    fixed: Floats
    """The columns of the integrated coefficients."""
    sampled_columns: Floats
    offset: Floats


def merged_rows(rows: GraphRows) -> GraphRows:
    """Independent rows in the order of the first factor's levels, with those that are alike merged."""
    # Rows that differ in some column differ in this one number, and one key sorts far faster than hundreds.
    blend = np.cos(np.arange(1, rows.fixed.shape[1] + 1) ** 2)
    keys: list[np.ndarray] = [factor.codes for factor in rows.factors]
    keys += [column for factor in rows.factors for column in factor.loadings.T]
    keys += [(rows.fixed * blend).sum(axis=1), rows.offset, *rows.sampled_columns.T]
    likelihood, kept = rows.likelihood.merged(keys)
    factors = [replace(factor, codes=factor.codes[kept], loadings=factor.loadings[kept]) for factor in rows.factors]
    return GraphRows(likelihood, factors, rows.fixed[kept], rows.sampled_columns[kept], rows.offset[kept])
