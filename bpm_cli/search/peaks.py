"""Every peak of a log posterior, by climbs from the whole bulk of the prior.

A model may offer several approximations. The last is the finest, and the others are coarser ones whose basins are
wider, such as the deterministic skeleton of an epidemic. Each is screened at points from the prior, and climbed from
the most promising of them until a further climb is unlikely to find anything new. What the coarse ones find is then
climbed on the finest. No approximation is trusted to have the only right answer, or to rank the peaks.
"""

import math
from collections.abc import Sequence

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.search import ascent, starts
from bpm_cli.search.ascent import Stop, never
from bpm_cli.search.centre import Centre, Mode
from bpm_cli.search.surface import Surface
from bpm_cli.search.tempering import temper

_SCREENING_SHARE = 0.2
"""Of a surface's budget. Climbs find far more than further points would."""
_LEAST_SCREENED = 12
"""However dear the surface. A basin that holds a quarter of the prior then has a point 97 times in 100."""
_SCREENED_EACH = 40
"""For each parameter and one more, where the budget allows."""
_MOST_SCREENED = 400
"""Ranking the points takes the square of their number."""
_UNSEEN_SHARE = 0.04
"""Climbs end when the basins not yet seen are expected to hold less than this share of the starts. For w basins
in n climbs, that share is w (w + 1) / (n (n - 1)) (Boender and Rinnooy Kan, 1987), so one basin takes 8 climbs."""
_LEAST_GRADIENTS = 15
"""However dear the surface, one climb gets so many. By then it has left the far tails."""
_START_SPREAD = 0.3
"""Of the prior's, for a climb's first steps."""
_PROMOTED = 3
"""So many of a coarse surface's best ends are climbed on the finest."""
_RUNNERS_UP = 2
"""Each costs its judge the fitting of an estimator."""
_MOST_FINISHED = 8
"""A posterior with more modes than this gets its warning from those that were found."""
_NEGLIGIBLE = 30.0
"""An end this far below the highest peak of its surface has no mass to speak of, even by a poor approximation."""
_SHALLOW = 1.0
"""A valley in the log density that is no deeper than this is one that chains cross freely."""
_SAME = 3.0
"""Two maxima within this many posterior sds are one."""
_ROUGHNESS_DRAWS = 6
"""Noise makes valleys of its own, so a rough surface is tried at so many points near its first mode."""


def climb(surface: Surface, start: Centre, generator: np.random.Generator) -> Mode:
    """The one peak that a start leads to."""
    if not surface.smooth:
        return temper(surface, start, never, generator)
    mode = ascent.climb(surface, start)
    if mode.is_peak or not mode.height > -math.inf or not ascent.is_at_wall(surface, mode):
        return mode
    return temper(surface, mode, never, generator)


def ascend(surface: Surface, start: Centre, stop: Stop, generator: np.random.Generator) -> Mode:
    """As `climb`, but it may be stopped, and it spares the cost of measuring the curvature."""
    return ascent.ascend(surface, start, stop) if surface.smooth else temper(surface, start, stop, generator)


class Search:
    def __init__(self, surfaces: Sequence[Surface], guess: Centre, generator: np.random.Generator) -> None:
        """The guess is the first start, with a rough scale for each parameter."""
        *self._coarse, self._finest = surfaces
        self._guess, self._generator = guess, generator
        self._depth, self._finished = _SHALLOW, 0
        self._ends: list[Mode] = []
        self.peaks: list[Mode] = []
        self.screened = guess.position[np.newaxis]
        """The positions from the prior that were tried."""

    def from_guess(self) -> None:
        """The one climb that is enough where the surface is known to have one peak."""
        start = self._guess
        for surface in self._coarse:
            end = ascend(surface, start, never, self._generator)
            start = Centre(end.position, end.factor)
        self._finish(start)

    def from_prior(self, budget: float) -> None:
        """Spend at most about this work on each surface."""
        finest, explored = self._finest, list(self._coarse)
        # A density would have to be fitted anew at every point, so it is explored only as it is at a known peak.
        if not (finest.is_local and finest.smooth):
            explored.append(finest)
        elif self.peaks:
            explored.append(finest.frozen_at(self.peaks[0].position))
        counts = [self._screened_count(surface, budget) for surface in explored]
        self.screened = starts.prior_bulk(finest.space, self._guess, max(counts, default=1), self._generator)
        for surface, count in zip(explored, counts, strict=True):
            ends = self._explore(surface, self.screened[-count:], budget)
            if surface is not finest:
                ends = self._promoted(ends, budget)
            for end in sorted(ends, key=lambda end: -end.height)[:_MOST_FINISHED]:
                self._consider(end)
                self._ends = _with_end(self._ends, end)
        for peak in sorted(self.peaks, key=lambda peak: -peak.height)[:1]:
            finest.fitted_at(peak.position)
            for image in starts.mirror_images(finest.space, peak.position):
                self._consider(Mode(image, peak.factor, finest(image), False))

    def runners_up(self) -> list[Mode]:
        """The highest maxima that seem negligible, for a better judge than the approximation to look at."""
        floor = max(peak.height for peak in self.peaks) - _NEGLIGIBLE
        low = sorted((end for end in self._ends if end.is_peak and end.height < floor), key=lambda end: -end.height)
        return [end for end in low[:_RUNNERS_UP] if all(self._has_valley(end, peak) for peak in self.peaks)]

    def _promoted(self, ends: list[Mode], budget: float) -> list[Mode]:
        """Where a coarse surface's ends lead on the finest. Those far below its best must fit in the budget."""
        finest, promoted = self._finest, list[Mode]()
        last = finest.spent + budget / _PROMOTED

        def stop(reached: Centre) -> bool:
            return self._is_known(reached) or any(_has_come_to(end, reached, finest.smooth) for end in promoted)

        for end in ends[:_PROMOTED]:
            if finest.spent < last or end.height > ends[0].height - _NEGLIGIBLE:
                promoted = _with_end(promoted, ascend(finest, end, stop, self._generator))
        return promoted

    def _screened_count(self, surface: Surface, budget: float) -> int:
        most = min(_SCREENED_EACH * (len(self._guess.position) + 1), _MOST_SCREENED)
        return int(np.clip(_SCREENING_SHARE * budget / surface.call_work, _LEAST_SCREENED, most))

    def _explore(self, surface: Surface, positions: Floats, budget: float) -> list[Mode]:
        """The distinct ends of climbs from the most promising positions, the highest first."""
        size = len(self._guess.position)
        last = surface.spent + budget
        positions = np.vstack([self._guess.position, positions])
        heights = np.array([surface.fitted_at(position) for position in positions])
        last = max(last, surface.spent + _LEAST_GRADIENTS * (size + 1) * surface.call_work)
        quartiles = np.quantile(positions, [0.25, 0.75], axis=0)
        spreads = np.maximum(_START_SPREAD * np.ptp(quartiles, axis=0) / 1.35, np.diag(self._guess.factor))
        ends = list(self.peaks) if surface is self._finest else []
        guess_is_climbed = bool(ends)

        def stop(reached: Centre) -> bool:
            is_known = any(end.is_peak and _has_come_to(end, reached, surface.smooth) for end in ends)
            return is_known or (surface.spent > last and bool(ends))

        order = [index for index in starts.promising_first(positions, heights) if index or not guess_is_climbed]
        for climbs, index in enumerate(order, start=1):
            start = Centre(positions[index], np.diag(spreads))
            ends = _with_end(ends, ascend(surface, start, stop, self._generator))
            # Climbs end all along the top of a ridge, so basins are told apart by their heights.
            basins = 1 + int((np.diff(sorted(end.height for end in ends)) > _SHALLOW).sum())
            if surface.spent > last or basins * (basins + 1) < _UNSEEN_SHARE * climbs * (climbs - 1):
                break
        return sorted(ends, key=lambda end: -end.height)

    def _is_known(self, reached: Centre) -> bool:
        return any(_has_come_to(peak, reached, self._finest.smooth) for peak in self.peaks)

    def _consider(self, end: Mode) -> None:
        """Finish the climb from a point that is high enough to matter, and above or apart from every known peak."""
        highest = max((peak.height for peak in self.peaks), default=-math.inf)
        if not end.height > highest - _NEGLIGIBLE - len(end.position):
            return
        if any(peak.distance(end.position) < _SAME for peak in self.peaks):
            return
        if end.height > highest + self._depth or all(self._has_valley(end, peak) for peak in self.peaks):
            self._finish(end)

    def _finish(self, start: Centre) -> None:
        self._finished += 1
        if self._finished > _MOST_FINISHED:
            return
        surface = self._finest
        if isinstance(start, Mode) and start.is_peak and not surface.smooth:
            mode = start
        else:
            mode = climb(surface, start, self._generator)
        if not math.isfinite(mode.log_mass) or any(peak.distance(mode.position) < _SAME for peak in self.peaks):
            return
        if not mode.is_peak and any(peak.height > mode.height for peak in self.peaks):
            return
        if not self.peaks and not surface.smooth:
            heights = np.array([surface(each) for each in mode.draw(self._generator, _ROUGHNESS_DRAWS, spread=0.5)])
            self._depth += 4 * float(np.minimum(np.abs(mode.height - heights), _NEGLIGIBLE / 2).mean())
        # A climb that stalled on a slope or a ridge leaves a point that a higher one takes the place of.
        joined = [peak for peak in self.peaks if not self._has_valley(mode, peak)]
        if all(mode.height > peak.height + self._depth for peak in joined):
            self.peaks = [*(peak for peak in self.peaks if peak not in joined), mode]

    def _has_valley(self, one: Mode, other: Mode) -> bool:
        """Whether the surface falls between them. A curved ridge leaves the straight line, so that is not enough."""
        surface, floor = self._finest, min(one.height, other.height) - self._depth
        line = other.position - one.position
        for share in (0.5, 0.25, 0.75, 0.1, 0.9):
            between = Centre(one.position + share * line, (one if share < 0.5 else other).factor)
            # A local approximation is dear to fit, so only a valley that it shows as it stands is looked into.
            if surface.is_local and surface.smooth and surface(between.position) >= floor:
                continue
            if surface.fitted_at(between.position) >= floor:
                continue
            if not surface.smooth or ascent.highest_across(surface, between, line) < floor:
                return True
        return False


def _has_come_to(peak: Mode, reached: Centre, smooth: bool) -> bool:
    """A tempered cloud has come to a peak that it covers, once it is no more than twice as wide."""
    if smooth:
        return peak.distance(reached.position) < _SAME
    is_narrow = reached.log_volume < peak.log_volume + len(peak.position) * math.log(2)
    return is_narrow and reached.distance(peak.position) < _SAME


def _with_end(ends: list[Mode], end: Mode) -> list[Mode]:
    """The distinct ends, once this one is among them."""
    if not end.height > -math.inf:
        return ends
    same = [each for each in ends if min(each.distance(end.position), end.distance(each.position)) < _SAME]
    if any(each.is_peak >= end.is_peak or each.height > end.height for each in same):
        return ends
    return [*(each for each in ends if each not in same), end]
