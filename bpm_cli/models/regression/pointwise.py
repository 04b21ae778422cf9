"""The likelihood of each row of a mixed model, at each joint draw.

Leaving out a row moves the effects of a small group so far that importance weights cannot follow. For such a row the
group's effects are integrated out along the line on which the row pulls them, given the group's other rows. The
leave-one-out identity holds for that density as for the plain one, and its weights vary far less.
"""

from collections.abc import Iterator

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.models.regression.mixed import Mixed
from bpm_cli.models.regression.predictions import Predictor
from bpm_cli.posterior.draws import Posterior

_CELLS_AT_ONCE = 2**22
_RISKY_VARIANCE = 0.15
"""Of a row's log density over the draws. In a Gaussian model a Pareto k above 0.55 brings at least this."""
_LEAST_LEVERAGE = 0.03
"""If a row holds less than this share of what is known of its group, the variance has another cause."""
_NODES = np.linspace(-1, 1, 33)[:, np.newaxis]
"""Spaced by sinh, they hold the error under 1e-3 even where the prior is 100 times as wide as the posterior."""
_REACH = 6.0
"""In prior sds."""
_MOST_DENSITIES = 1e9
"""Some twenty seconds. The riskiest rows come first, and Pareto k tells if any of the others needed it."""
_FLOOR = -1e6
"""A row's log density is held above this, so that it can be taken out of a sum again."""


def log_likelihoods(mixed: Mixed, posterior: Posterior, integrated: bool) -> Iterator[tuple[Ints, Floats]]:
    predictor, count = Predictor(mixed, posterior), len(mixed.design.rows)
    variances, bends = np.empty((2, count))
    limits = np.full(count, _RISKY_VARIANCE)
    for part in mixed.design.parts:  # A row that is alone in its group costs next to nothing to integrate.
        limits[np.bincount(part.group)[part.group] == 1] = 0.0
    auxiliary = predictor.thetas[:, mixed.auxiliary].mean(axis=0)
    integrated = integrated and bool(mixed.design.parts)

    def plain(asked: Ints) -> Iterator[tuple[Ints, Floats, Floats]]:
        for rows in np.array_split(asked, -(-len(asked) * len(predictor) // _CELLS_AT_ONCE)) if len(asked) else []:
            eta, likelihood = predictor.eta(mixed.design.take(rows)), mixed.likelihood.take(rows)
            yield rows, eta, predictor.each(likelihood, eta, lambda given, eta: given.pointwise(eta))

    for rows, eta, densities in plain(np.arange(count)):
        if integrated:
            variances[rows] = densities.var(axis=0)
            bends[rows] = np.abs(mixed.likelihood.take(rows).at(auxiliary).expansion(eta.mean(axis=0))[2])
            if not (safe := variances[rows] < limits[rows]).any():
                continue
            rows, densities = rows[safe], densities[:, safe]
        yield rows, densities
    if not integrated or not len(risky := np.flatnonzero(~(variances < limits))):
        return
    names = dict.fromkeys(part.group_name for part in mixed.design.parts)
    factors = [_Factor(predictor, name, np.nan_to_num(bends)) for name in names]
    risky = risky[np.argsort(-variances[risky], kind="stable")]
    leverages = np.array([factor.leverages(risky) for factor in factors])
    chosen = np.where(leverages.max(axis=0) > _LEAST_LEVERAGE, leverages.argmax(axis=0), -1)
    costs = np.zeros(len(risky))
    for index, factor in enumerate(factors):
        costs[chosen == index] = factor.costs(risky[chosen == index])
    chosen[costs.cumsum() * len(predictor) * len(_NODES) > _MOST_DENSITIES] = -1
    for rows, _, densities in plain(risky[chosen < 0]):
        yield rows, densities
    for index, factor in enumerate(factors):
        yield from factor.integrated(risky[chosen == index])


class _Factor:
    """All the effects of one grouping factor."""

    def __init__(self, predictor: Predictor, name: str, bends: Floats) -> None:
        self._predictor, self._bends, mixed = predictor, bends, predictor.mixed
        self._parts = [index for index, part in enumerate(mixed.design.parts) if part.group_name == name]
        self._group = mixed.design.parts[self._parts[0]].group
        self._columns = np.hstack([mixed.design.parts[index].random for index in self._parts])
        self._order, self._sizes = np.argsort(self._group, kind="stable"), np.bincount(self._group)
        size = self._columns.shape[1]
        self._roots = np.zeros((len(predictor), size, size))
        for root, theta in zip(self._roots, predictor.thetas, strict=True):
            first = 0
            for block in (mixed.blocks[index] for index in self._parts):
                root[first : first + block.size, first : first + block.size] = block.basis @ block.factor(theta)
                first += block.size
        self._information = np.zeros((len(self._sizes), size, size))
        for row, column in np.ndindex(size, size):
            products = bends * self._columns[:, row] * self._columns[:, column]
            self._information[:, row, column] = np.bincount(self._group, products)

    def leverages(self, rows: Ints) -> Floats:
        covariance, columns = (self._roots @ self._roots.swapaxes(1, 2)).mean(axis=0), self._columns[rows]
        shrunk = np.eye(len(covariance)) + covariance @ self._information[self._group[rows]]
        pulls = np.linalg.solve(shrunk, (columns @ covariance)[..., np.newaxis])[..., 0]
        return self._bends[rows] * (pulls * columns).sum(axis=1)

    def _lines(self, rows: Ints) -> tuple[Ints, Ints]:
        """The first row on each line, and each row's line. With a single effect a group has but one line."""
        keys = self._group[rows] if self._columns.shape[1] == 1 else rows
        _, firsts, lines = np.unique(keys, return_index=True, return_inverse=True)
        return firsts, lines

    def costs(self, rows: Ints) -> Floats:
        """How many more rows' densities each of these rows asks for at a node, if they are taken in order."""
        costs, firsts = np.zeros(len(rows)), self._lines(rows)[0]
        costs[firsts] = self._sizes[self._group[rows[firsts]]]
        return costs

    def integrated(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        rows = rows[np.argsort(self._group[rows], kind="stable")]
        batches = self.costs(rows).cumsum() * len(self._predictor) // _CELLS_AT_ONCE
        for batch in np.unique(batches):
            yield rows[batches == batch], self._along_lines(rows[batches == batch])

    @np.errstate(over="ignore", divide="ignore")
    def _along_lines(self, rows: Ints) -> Floats:
        predictor, mixed = self._predictor, self._predictor.mixed
        firsts, lines = self._lines(rows)
        groups = self._group[rows[firsts]]
        sizes, group_starts = self._sizes[groups], self._sizes.cumsum() - self._sizes
        starts, line_of = sizes.cumsum() - sizes, np.repeat(np.arange(len(groups)), sizes)
        members = self._order[np.arange(len(line_of)) + (group_starts[groups] - starts)[line_of]]
        asked = starts[lines] + np.argsort(self._order)[rows] - group_starts[self._group[rows]]
        likelihood, etas = mixed.likelihood.take(members), predictor.eta(mixed.design.take(members))
        effects = np.concatenate([predictor.effects[index][:, :, groups] for index in self._parts], axis=1)
        columns, information, identity = self._columns[members], self._information[groups], np.eye(effects.shape[1])
        found = np.empty((len(predictor), len(rows)))
        for draw, (theta, root) in enumerate(zip(predictor.thetas, self._roots, strict=True)):
            # In these coordinates the effects' prior is standard normal.
            precisions, pulls = identity + root.T @ information @ root, self._columns[rows[firsts]] @ root
            directions = np.linalg.solve(precisions, pulls[..., np.newaxis])[..., 0]
            directions[~directions.any(axis=1)] = 1.0
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            places = (np.linalg.solve(root, effects[draw]).T * directions).sum(axis=1)
            widths = 2 / np.sqrt(np.einsum("li,lij,lj->l", directions, precisions, directions))
            angles = _NODES * np.arcsinh((_REACH + np.abs(places)) / widths)
            steps, rates = widths * np.sinh(angles), (columns * (directions @ root.T)[line_of]).sum(axis=1)
            densities = likelihood.at(theta[mixed.auxiliary]).pointwise(etas[draw] + steps[:, line_of] * rates)
            np.fmax(densities, _FLOOR, out=densities)
            whole = np.add.reduceat(densities, starts, axis=1) + np.log(np.cosh(angles)) - (places + steps) ** 2 / 2
            found[draw] = _log_sum(whole)[lines] - _log_sum(whole[:, lines] - densities[:, asked])
        return found


def _log_sum(values: Floats) -> Floats:
    peaks = values.max(axis=0)
    return peaks + np.log(np.exp(values - peaks).sum(axis=0))
