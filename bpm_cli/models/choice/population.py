"""Each alternative's chance in the whole population, with the varying tastes integrated out by quasi-Monte Carlo.

    chance = mean over points x of softmax(columns @ signed(mean + factor @ x))

Each distinct situation has its own block of a scrambled Sobol sequence, so the errors of many situations cancel. The
points are the same at every theta, so their error does not widen an interval.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri, softmax

from bpm_cli.arrays import Floats, Ints
from bpm_cli.models.choice.offers import Offers
from bpm_cli.models.choice.tastes import Tastes, signed
from bpm_cli.terms.predictor import CELLS_AT_ONCE

_POINTS_PER_CHOICE = 16
"""In all, for each choice that was fitted. A share's error then stays a small part of its posterior sd."""
_FEWEST_POINTS = 64
"""For one situation, however many there are."""
_MOST_POINTS = 2048
"""For one situation. A chance is then good to about 0.002."""
_EDGE = 2.0**-31
"""Moves the sequence's points to the middle of their cells, so that none is 0."""


class PopulationChances:
    def __init__(self, tastes: Tastes, offers: Offers, fitted_choices: int) -> None:
        self._tastes = tastes
        situations = offers.situations
        self._places = situations.places
        table = np.zeros((len(situations.sizes), situations.sizes.max(), len(tastes.names) + 1))
        table[..., -1] = -np.inf  # The offset of a place that a smaller situation leaves empty.
        table[situations.codes, self._places] = np.column_stack([tastes.matrix(offers.design), offers.design.offset])
        self._distinct, kinds = np.unique(table, axis=0, return_inverse=True)
        self._kinds = kinds.ravel()[situations.codes]
        self._situations = situations
        wanted = _POINTS_PER_CHOICE * max(fitted_choices, _MOST_POINTS) / len(self._distinct)
        self._points = 2 ** int(np.ceil(np.log2(np.clip(wanted, _FEWEST_POINTS, _MOST_POINTS))))

    @property
    def evaluations(self) -> int:
        """Of a chance, for each theta."""
        return max(self._distinct[..., 0].size * self._points, len(self._kinds))

    def pieces(self, thetas: Floats, generator: np.random.Generator) -> Iterator[tuple[Ints, Floats]]:
        """Some whole situations' rows, and their chances shaped (rows, thetas), until all are done."""
        from scipy.stats import qmc  # Slow to import.

        sequence = qmc.Sobol(self._tastes.varying, seed=int(generator.integers(2**31)))
        _, places, columns = self._distinct.shape
        room = CELLS_AT_ONCE // max(places * len(thetas), max(places, columns) * self._points)
        step = 2 ** int(np.log2(max(room, 1)))
        for start in range(0, len(self._distinct), step):
            some = self._distinct[start : start + step]
            count = 2 ** int(np.ceil(np.log2(len(some))))  # The sequence is balanced in powers of two.
            normals = ndtri(sequence.random(count * self._points) + _EDGE).reshape(count, self._points, -1)
            normals = np.ascontiguousarray(normals[: len(some)].swapaxes(1, 2))
            chances = np.stack([self._at(theta, some, normals) for theta in thetas], axis=-1)
            order = self._situations.order
            rows = order[(self._kinds[order] >= start) & (self._kinds[order] < start + step)]
            for whole in self._in_whole_situations(rows, CELLS_AT_ONCE // len(thetas)):
                yield whole, chances[self._kinds[whole] - start, self._places[whole]]

    def _in_whole_situations(self, rows: Ints, size: int) -> list[Ints]:
        starts = np.flatnonzero(self._places[rows] == 0)
        return np.split(rows, starts[np.unique(starts // max(size, 1), return_index=True)[1][1:]])

    @np.errstate(invalid="ignore")  # New rows may have a situation with nothing on offer.
    def _at(self, theta: Floats, situations: Floats, normals: Floats) -> Floats:
        """Shaped (situations, places), from normals shaped (situations, varying tastes, points)."""
        tastes, varying = self._tastes, self._tastes.varying
        point = tastes.population.at(theta)
        values = point.mean[:, np.newaxis] + point.factor @ normals
        for taste in np.flatnonzero(tastes.signs[:varying]):
            values[:, taste] = signed(values[:, taste], tastes.signs[taste])
        shared = situations[..., varying:-1] @ signed(point.shared, tastes.signs[varying:]) + situations[..., -1]
        return softmax(situations[..., :varying] @ values + shared[..., np.newaxis], axis=1).mean(axis=-1)
