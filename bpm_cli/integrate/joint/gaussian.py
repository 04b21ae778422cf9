"""The joint Gaussian of the latent variables that the sites and the priors make, held as its Cholesky factor."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from bpm_cli.arrays import Floats, Ints
from bpm_cli.integrate.joint import drawing, elimination, variances
from bpm_cli.integrate.joint.graph import Graph
from bpm_cli.integrate.joint.middle import MiddleFactor

UNLINKED = np.ones(1)
"""What multiplies the precision of an independent level's effects."""
_CORNER = 1e100
"""The diagonal of the constant variable. Its pivot is never used, and must only stay positive."""
_LEAST_FOR_BLAS = 30_000
"""With fewer products than this, a plain loop is done before the calls to BLAS and LAPACK would be."""


class Penalty(NamedTuple):
    """The normal prior of the graph's penalised columns at one theta, by the entries of its precision."""

    rows: Ints
    columns: Ints
    values: Floats
    log_scale: float
    """Its log density at zero."""

    def added_to(self, precision: Floats) -> Floats:
        total = precision.copy()
        total[self.rows, self.columns] += self.values
        return total

    def log_ratio(self, integrated: Floats) -> float:
        """Of its density at these values to that at zero."""
        return -float(self.values @ (integrated[self.rows] * integrated[self.columns])) / 2


@dataclass(frozen=True, eq=False)
class Priors:
    """The effects' prior, and the Gaussian that stands in for the coefficients', at one theta."""

    inverse: Floats
    """Of the lower Cholesky factor of the covariance of all factors' effects, in the graph's order."""
    precision: Floats
    log_scale: float
    """The log density of the effects at zero, but for powers of 2 pi."""
    coefficient_precision: Floats
    coefficient_naturals: Floats
    between: Floats
    """What multiplies `precision` between two levels: `UNLINKED`, and then for each linked factor a value for each
    level with itself and one for each pair of neighbours."""


class Gaussian:
    """Scratch space. Write the sites' sums to `sums`, by `accumulate` or otherwise, and then `factor` them in place."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        shapes = self.shapes(graph)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.sums = np.zeros(ends[-1])
        self.arrays = tuple(
            part.reshape(shape) for part, shape in zip(np.split(self.sums, ends[:-1]), shapes, strict=True)
        )
        self.leaves, self.sparse, self.dense, inner, self.upper = self.arrays
        self._middle = MiddleFactor(graph.middle_tier, inner, self.upper[: graph.middle]) if graph.middle else None
        self.leaf_factor = drawing.LeafFactor(self.leaves, self.sparse, self.dense)
        self.root = self.upper[graph.middle :]
        self._dense_rows = self.dense.reshape(-1, self.dense.shape[2])
        self._dense_corner = self.root[-self.dense.shape[2] :, -self.dense.shape[2] :]
        count = graph.fixed.shape[1]
        self.coefficients = self.root[-count - 1 : -1, -count - 1 : -1]
        self.coefficient_column = self.root[-count - 1 : -1, -1]
        products = self._dense_rows.size * self.dense.shape[2] + self.upper.size * (graph.root + 1)
        self.log_det = 0.0
        self._is_small = products < _LEAST_FOR_BLAS

    @staticmethod
    def shapes(graph: Graph) -> list[tuple[int, ...]]:
        effects, leaves = graph.leaf_effects, graph.leaf_count
        return [
            (effects, effects, leaves),
            (effects, len(graph.links.fronts)),
            (effects, leaves, graph.size + 1 - graph.links.dense_from),
            (len(graph.links.columns),),
            (graph.size + 1, graph.root + 1),
        ]

    @classmethod
    def size(cls, graph: Graph) -> int:
        return sum(map(math.prod, cls.shapes(graph)))

    def accumulate(self, weights: Floats, naturals: Floats) -> None:
        """Each row's site is natural d - weight d^2 / 2, where d is the latent variables' part of its predictor."""
        graph = self.graph
        self.sums[:] = 0.0
        elimination.accumulate(graph.links, graph.fixed, weights, naturals, *self.arrays)
        if (weights < 0).any():
            self.coefficients += (graph.fixed.T * weights) @ graph.fixed
        else:  # BLAS takes half the time over a matrix's product with itself.
            scaled = graph.fixed * np.sqrt(weights)[:, np.newaxis]
            self.coefficients += scaled.T @ scaled
        self.coefficient_column -= naturals @ graph.fixed

    def factor(self, priors: Priors) -> bool:
        """False if the precision is not positive definite, or rounding makes it seem so."""
        links = self.graph.links
        log_det = elimination.eliminate_leaves(links, priors.precision, *self.arrays)
        if self._middle:
            log_det += self._middle.factor(priors.precision, priors.between)
        if len(links.effects) > self.graph.middle:
            elimination.add_root_prior(links, priors.precision, self.root)
        if self._is_small:
            stand_ins = priors.coefficient_precision, priors.coefficient_naturals
            self.log_det = log_det + elimination.eliminate_root(self._dense_rows, self.upper, *stand_ins)
        else:
            self.log_det = log_det + self._eliminate_large_root(priors)
        return math.isfinite(self.log_det)

    def _eliminate_large_root(self, priors: Priors) -> float:
        root = self.root
        self._dense_corner -= self._dense_rows.T @ self._dense_rows
        if self._middle:
            middle = self.upper[: self.graph.middle]
            root -= middle.T @ middle
        self.coefficients += priors.coefficient_precision
        self.coefficient_column -= priors.coefficient_naturals
        root[-1, -1] = _CORNER
        failed = lapack.dpotrf(root.T, 1, 0, 1)[1]  # Lower, not cleaned, in place.
        return math.nan if failed else elimination.log_diagonal(root)

    def log_integral(self, priors: Priors) -> float:
        """Of the sites times the priors, where the coefficients' stand-in is 1 at zero."""
        gain = elimination.last_squares(self.dense, self.upper) + self.graph.fixed.shape[1] * math.log(2 * math.pi)
        return priors.log_scale - self.log_det + gain / 2

    def draw_upper(
        self, inverse: Floats, white: Floats, tails: tuple[float, float], values: Floats, middle_logs: Floats
    ) -> float:
        """Write the root and the middle, with these two tails, to each row of `values`.

        Returns the root's log weight, but for the coefficients' prior. The middle's are in `middle_logs`.
        """
        value = drawing.draw_root(self.graph.links, self.root, inverse, white, tails[0], values)
        if self._middle:
            self._middle.draw(white, tails[1], values, middle_logs)
        return value

    def solve(self, white: Floats, leaf_white: Floats, priors: Priors) -> tuple[Floats, Floats, Floats]:
        """For these standard normals: the variables, the leaves' effects, and the latent part of each predictor."""
        graph, links = self.graph, self.graph.links
        values = np.empty((1, graph.size + 1))
        draws = drawing.LeafDraws.empty(graph, sides=1, count=1)
        self.draw_upper(priors.inverse, white, (0.0, 0.0), values, np.empty((1, graph.middle)))
        draws.points[:, 0] = leaf_white
        base = graph.fixed @ values[0, len(links.effects) : -1]
        drawing.draw_leaves(links, self.leaf_factor, priors.inverse, values, base, draws)
        return values[0, :-1], draws.effects[0, :, 0], draws.predictors[0, 0]

    def means(self, priors: Priors) -> tuple[Floats, Floats]:
        """Of the coefficients, and of the latent part of each predictor."""
        graph = self.graph
        values, _, predictors = self.solve(
            np.zeros(graph.size), np.zeros((graph.leaf_effects, graph.leaf_count)), priors
        )
        return values[len(graph.links.effects) :], predictors

    def draw_coefficients(self, white: Floats) -> Floats:
        """They are eliminated last, so these normals alone give a draw from their marginal."""
        return blas.dtrsv(self.coefficients, white - self.coefficient_column) if len(white) else white

    def coefficient_factor(self) -> Floats:
        """The upper triangle whose product with its transpose is the coefficients' covariance."""
        return np.triu(lapack.dtrtri(self.coefficients)[0]) if len(self.coefficients) else np.empty((0, 0))

    def variances(self) -> Floats:
        """Of each row's predictor."""
        graph, middle, count = self.graph, self.graph.middle, self.graph.root
        across = np.zeros((graph.size, count))
        if count:
            lower = np.tril(lapack.dpotri(self.root[:-1, :-1].T, lower=1)[0])
            across[middle:] = lower + np.tril(lower, -1).T
        within = np.empty(0)
        if self._middle:
            within, across[:middle] = self._middle.covariances(across[middle:])
        dense = np.ascontiguousarray(self.dense[:, :, :-1])
        first = graph.links.dense_from
        images = dense @ across[first:, first - middle :]
        scaled = (
            blas.dtrmm(1.0, self.coefficient_factor(), graph.fixed.T, trans_a=1).T if graph.fixed.size else graph.fixed
        )
        out = np.einsum("ij,ij->i", scaled, scaled)
        variances.add_variances(graph.links, graph.fixed, self.leaves, self.sparse, dense, within, across, images, out)
        return out
