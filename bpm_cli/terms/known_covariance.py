"""`(terms | gr(g, cov = A))`: effects whose levels are related as a known matrix says, as by a phylogeny or a pedigree.

    Cov(effect e of level i, effect f of level j) = Sigma[e, f] A[i, j]

Sigma has the parameters and priors of a plain `(terms | g)`. The fit has the levels that have rows. Any other label of
A is drawn given those: with o for the fitted and n for the new, its mean is A[n, o] A[o, o]^-1 times their effects, and
A[n, n] - A[n, o] A[o, o]^-1 A[o, n] takes the place of A. A tree in place of a matrix is left to `phylogeny`.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.labelled_matrix import LabelledMatrix, match_labels, read_symmetric_matrix
from bpm_cli.files.newick import is_tree, read_tree
from bpm_cli.formulas.design import Part
from bpm_cli.terms.base import GivenOthers, JointDraws, NewLevels, Term, TermCall, TermContext
from bpm_cli.terms.groups import GroupEffects
from bpm_cli.terms.phylogeny import Phylogeny

if TYPE_CHECKING:
    from scipy.sparse import sparray

MOST_EFFECTS = 3000
"""Levels with rows, times the effects of each. Every estimate factors their matrix, which then takes half a second."""
MOST_LABELS = 6000
"""Of a matrix, which then takes 290 MB."""
_LEAST_OWN_SHARE = 1e-10
"""If the others leave less than this of a level's variance, the matrix is singular but for rounding."""


class KnownCovariance(GroupEffects):
    after_bar = True
    independent_levels = False
    level_factor: Floats

    @classmethod
    def declare(cls, context: TermContext, call: TermCall) -> Term:
        file = context.attachments.open(_file_name(call))
        if is_tree(text := file.text()):
            return Phylogeny(context, call, read_tree(text, file.name))
        return cls(context, call, read_symmetric_matrix(file, MOST_LABELS))

    def __init__(self, context: TermContext, call: TermCall, matrix: LabelledMatrix) -> None:
        part = call.part
        assert part is not None
        self._column = call.arguments[0]
        self._source = call.options["cov"]
        self._matrix = matrix
        self._places = match_labels(part.group_labels, matrix.labels, self._column, self._source)
        if len(self._places) * len(part.random_names) > MOST_EFFECTS:
            raise InputError(
                f"model.formula has {len(self._places) * len(part.random_names):,} effects with the covariance of "
                f"{self._source}, counting each slope, and the limit is {MOST_EFFECTS:,}. Use fewer levels or slopes, "
                "or give a phylogeny as a Newick tree."
            )
        _cholesky(matrix.values, matrix.labels, self._source)
        covariance = matrix.values[np.ix_(self._places, self._places)]
        self.level_factor = _cholesky(covariance, part.group_labels, self._source)
        self._typical_sd = float(np.sqrt(covariance.diagonal().mean()))
        rescaled = replace(context, unit=context.unit / self._typical_sd, spread=context.spread / self._typical_sd)
        super().__init__(rescaled, call)

    def written_factors(self, thetas: Floats) -> Floats:
        """For a level whose variance is the mean of all."""
        return self._typical_sd * super().written_factors(thetas)

    def precision(self, theta: Floats) -> "sparray":
        from scipy import sparse

        inverse = np.linalg.inv(self.factor(theta))
        return sparse.csr_array(np.kron(inverse.T @ inverse, self._inverse))

    @cached_property
    def _inverse(self) -> Floats:
        return cho_solve((self.level_factor, True), np.eye(self.level_count))

    def given_others(self, theta: Floats, effects: Floats) -> GivenOthers:
        diagonal = self._inverse.diagonal()
        scales = np.broadcast_to(diagonal**-0.5 / self._typical_sd, effects.shape)
        return GivenOthers(effects @ self._inverse / diagonal, scales)

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        return super().draw(theta, generator) @ self.level_factor.T

    def simulate(self, reported: Floats, generator: np.random.Generator) -> Floats:
        return super().simulate(reported, generator) @ self.level_factor.T

    def new_levels(self, draws: JointDraws, part: Part, generator: np.random.Generator) -> NewLevels:
        """Rows without a label are of a typical level that is related to none."""
        count = self.level_count
        labels = part.group_labels[count:]
        named = np.flatnonzero([label != "" for label in labels])
        places = match_labels([labels[index] for index in named], self._matrix.labels, self._column, self._source)
        places = np.r_[self._places, places]
        whole = self._matrix.values[np.ix_(places, places)]
        loadings = solve_triangular(self.level_factor, whole[:count, count:], lower=True)
        variances, axes = np.linalg.eigh(whole[count:, count:] - loadings.T @ loadings)
        root = axes * np.sqrt(variances.clip(min=0)) @ axes.T
        slopes = solve_triangular(self.level_factor, loadings, lower=True, trans="T")

        normals = generator.standard_normal((len(draws.thetas), self.size, len(labels)))
        normals[..., named] = np.tensordot(normals[..., named], root / self._typical_sd, 1)
        effects = self.written_factors(draws.thetas) @ normals
        effects[..., named] += np.tensordot(draws.effects(self, np.arange(count)), slopes, 1)
        return lambda levels: effects[..., levels - count]


def _file_name(call: TermCall) -> str:
    group = call.arguments[0]
    example = f'(1 | gr({group}, cov = "A.csv"))'
    for other in [*call.arguments[1:], *sorted(call.options.keys() - {"cov"})]:
        raise InputError(f"In gr({group}) of model.formula: `{other}` is not supported. Write it as in {example}.")
    if "cov" not in call.options:
        raise InputError(
            f"In gr({group}) of model.formula: name a matrix or a tree, as in {example}. For independent effects "
            f"write (1 | {group})."
        )
    return call.options["cov"]


def _cholesky(covariance: Floats, labels: list[str], source: str) -> Floats:
    factor, failed = lapack.dpotrf(covariance, lower=True)
    is_singular = factor.diagonal() ** 2 < _LEAST_OWN_SHARE * covariance.diagonal()
    if not (failed or is_singular.any()):
        return np.ascontiguousarray(factor)
    label = labels[failed - 1 if failed else int(is_singular.argmax())]
    if not covariance.diagonal().any():
        fix = "Its diagonal is zero, as that of distances or neighbours is. Give covariances."
    else:
        fix = "Check its entries. If two levels are identical, join them, or add a little to every variance."
    raise InputError(f"{source} is not positive definite: the other levels leave '{label}' no variance. {fix}")
