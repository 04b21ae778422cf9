"""Normal rows with one known covariance, turned so that its levels are independent.

Let Z be the term's columns for independent effects b (see `dense`), and Z = U S V' with U square. Rows with one sd are
as independent after U' as before, and row i then meets only element i of V'b, through the i-th singular value. Those
elements are the levels of an ordinary factor, so an estimate's work grows as their number, and not as its cube.
"""

from dataclasses import dataclass

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.integrate.joint.tiers import Factor
from bpm_cli.models.regression.graph_rows import GraphRows
from bpm_cli.models.regression.mixed import Mixed


def rotatable_term(mixed: Mixed) -> int | None:
    """The place of such a term, if the model's other terms are dense already."""
    likelihood = mixed.likelihood
    has_one_sd = len(likelihood.parameters) == 1 and likelihood.response.shares_dispersion
    if not (likelihood.quadratic and has_one_sd and mixed.correlation is None) or likelihood.models_zeros:
        return None
    if not all(term.is_dense for term in mixed.terms) or np.min(likelihood.response.weights) <= 0:
        return None
    places = (place for place, term in enumerate(mixed.terms) if term.level_factor is not None and term.size == 1)
    return next(places, None)


@dataclass(frozen=True, eq=False)
class Rotation:
    rows: GraphRows
    """They keep their responses, and their offsets leave the turned residuals."""
    to_effects: Floats
    """From the effects of the new factor to the term's."""

    @classmethod
    def of(cls, mixed: Mixed, place: int, rows: GraphRows) -> "Rotation":
        """For the model's rows in their order, whose one factor is that term's."""
        level_factor, (factor,) = mixed.terms[place].level_factor, rows.factors
        assert level_factor is not None
        count, row_count = factor.level_count, len(factor.codes)
        _, slopes, curvatures = rows.likelihood.at(mixed.space.start()[mixed.auxiliary]).expansion(rows.offset)
        residuals = slopes / curvatures
        roots = np.sqrt(curvatures)[:, np.newaxis]
        own = level_factor[factor.codes] * factor.loadings
        columns = roots * np.column_stack([own, rows.fixed, rows.sampled_columns, residuals])
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        left, values, right = np.linalg.svd(triangle[:count, :count])
        others = np.vstack([left.T @ triangle[:count, count:], triangle[count:, count:]])
        others = np.pad(others, ((0, row_count - len(others)), (0, 0))) / roots
        loadings = np.pad(values, (0, row_count - count))[:, np.newaxis] / roots
        turned = Factor(np.minimum(np.arange(row_count), count - 1), count, loadings)
        fixed, sampled = np.split(others[:, :-1], [rows.fixed.shape[1]], axis=1)
        offset = rows.offset + residuals - others[:, -1]
        return cls(GraphRows(rows.likelihood, [turned], fixed, sampled, offset), level_factor @ right.T)
