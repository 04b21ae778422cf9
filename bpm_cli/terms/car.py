"""`car("W.csv", gr = g)`: an effect for each area of a map, which is like those of its neighbours.

The field x is an intrinsic conditional autoregression (Besag, York and Mollie, 1991). Its log density is

    -(1/2) sum over pairs of neighbours of (x[i] - x[j])^2,

and it sums to zero over each connected part of the map. With `type = "icar"`, an area's effect is sdcar x. With
`type = "bym2"` (Riebler and others, 2016) it is

    sdcar (sqrt(rhocar / s) x + sqrt(1 - rhocar) e),    e independent and standard normal,

where s is the geometric mean of the variances of x in the area's part. On an island, x is standard normal and s is 1
(Freni-Sterrantino, Ventrucci and Rue, 2018).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.files.labelled_matrix import find_labels, match_labels
from bpm_cli.files.neighbours import Neighbours, read_neighbours
from bpm_cli.files.table import Table, counted
from bpm_cli.formulas.design import Design, Part
from bpm_cli.formulas.factors import in_level_order
from bpm_cli.formulas.new_rows import has_column
from bpm_cli.sections import ReportSection, describe, tails
from bpm_cli.sparse.cholesky import Cholesky
from bpm_cli.sparse.pattern import symmetric
from bpm_cli.spec.coefficients import WIDTH
from bpm_cli.spec.parameter import Parameter
from bpm_cli.terms.base import TermCall, TermContext, TermFit
from bpm_cli.terms.groups import check_effect_priors
from bpm_cli.terms.linked import Between, LinkedTerm

MOST_AREAS = 100_000
"""The stored draws of their effects then take most of a gigabyte."""
MOST_NEIGHBOURS = 1_000_000
"""Pairs. A flat map has about three for each area."""
_START = 0.6
"""A first guess at the sd of the areas' effects, as a share of the term's spread."""
_MOST_NAMED = 5
"""Islands that a note names."""
_TYPES = {"bym2": "bym2", "icar": "icar", "esicar": "icar"}
"""brms's `esicar` is the same model as its `icar`."""


@dataclass(frozen=True)
class _Arguments:
    file: str
    group: str
    type: str

    @classmethod
    def of(cls, call: TermCall) -> "_Arguments":
        def refuse(problem: str) -> NoReturn:
            raise InputError(f"model.formula: car() {problem}. Write car('W.csv', gr = area, type = 'bym2').")

        unnamed = [name for name in ("M", "gr", "type") if name not in call.options]
        options = call.options | dict(zip(unnamed, call.arguments, strict=False))
        if len(call.arguments) > len(unnamed):
            refuse("has too many arguments")
        if unknown := sorted(options.keys() - {"M", "gr", "type"}):
            refuse(f"has no argument `{unknown[0]}`")
        if "M" not in options:
            refuse("needs the file of neighbours")
        if options.get("gr", "NA") == "NA":
            refuse("needs the column that names each row's area")
        if "type" not in options:
            refuse("needs a type, 'bym2' or 'icar', since brms's default, 'escar', is not supported")
        if options["type"] not in _TYPES:
            refuse(f"supports the types 'bym2' and 'icar', not '{options['type']}'")
        return cls(options["M"], options["gr"], _TYPES[options["type"]])


class IntrinsicField:
    """The field x on one map."""

    def __init__(self, count: int, pairs: Ints) -> None:
        from scipy.sparse.csgraph import connected_components  # Slow to import, and most fits never ask.

        self.parts = connected_components(symmetric(count, pairs), directed=False)[1].astype(np.int64)
        self.sizes = np.bincount(self.parts)
        self.is_island = self.sizes[self.parts] == 1
        degrees = np.bincount(pairs.ravel(), minlength=count).astype(float)
        self.diagonal = degrees + self.is_island
        # With 1 added at one area of each part, the precision is that of x plus a normal constant for each part.
        degrees[np.unique(self.parts, return_index=True)[1]] += 1
        self._anchored = Cholesky(degrees, pairs, np.full(pairs.shape[1], -1.0))
        self.log_det = self._anchored.log_det + float(np.log(self.sizes).sum())
        """As `Between.log_det`, by the matrix-tree theorem."""

    def means(self, values: Floats) -> Floats:
        """For each area, the mean of these over its part."""
        return (np.bincount(self.parts, values) / self.sizes)[self.parts]

    def variances(self) -> Floats:
        with_mean = self._anchored.solve(1 / self.sizes[self.parts, np.newaxis])[:, 0]
        centred = self._anchored.inverse_diagonal() - 2 * with_mean + self.means(with_mean)
        return np.where(self.is_island, 1.0, centred)

    def draw(self, generator: np.random.Generator) -> Floats:
        values = self._anchored.colour(generator.standard_normal((len(self.parts), 1)))[:, 0]
        return np.where(self.is_island, values, values - self.means(values))


class AreaEffects(LinkedTerm):
    """Its levels are the data's areas, and then those that only the file has."""

    def __init__(self, context: TermContext, call: TermCall) -> None:
        super().__init__(context, call)
        self._arguments = arguments = _Arguments.of(call)
        self.name = f"car_{arguments.group}"
        self._is_bym2 = arguments.type == "bym2"
        self.effects = ["spatial", "independent"] if self._is_bym2 else ["spatial"]
        self.unlinked_size = self.size - 1
        areas = in_level_order(context.table.coded(arguments.group)[context.rows]).levels
        found = read_neighbours(context.attachments.open(arguments.file), areas)
        self.levels, self.neighbours = self._map(found, areas, context.table)
        self._field = field = IntrinsicField(self.level_count, self.neighbours)
        self.zero_sums = np.where(field.sizes > 1, (field.sizes > 1).cumsum() - 1, -1)[field.parts]

        log_variances = np.log(field.variances())
        log_scales = field.means(log_variances) if self._is_bym2 else np.full(self.level_count, log_variances.mean())
        self._scales = np.exp(log_scales)
        self._typical_sd = 1.0 if self._is_bym2 else math.sqrt(self._scales[0])
        """Of an area's effect, when sdcar is 1."""
        ranks = np.where(field.is_island, 1.0, 1 - 1 / field.sizes[field.parts])
        values = np.r_[self._scales * field.diagonal, -self._scales[self.neighbours[0]]]
        self._between = Between(values, field.log_det + float(ranks @ log_scales))

        prior = f"student_t(3, 0, {WIDTH * context.unit / self._typical_sd:.3g})"
        self.parameters = [Parameter("sdcar", prior, low=0, start=_START * context.spread / self._typical_sd)]
        check_effect_priors(self.parameters, {key: each for key, each in context.priors.items() if key == "sdcar"}, 1)
        if self._is_bym2:
            self.parameters.append(Parameter("rhocar", "beta(1, 1)", low=0, high=1, start=0.5))

    def _map(self, found: Neighbours, areas: list[str], table: Table) -> tuple[list[str], Ints]:
        file, group = self._arguments.file, self._arguments.group
        labels = found.labels
        if not found.pairs.size:
            raise InputError(f"{file} has no pair of neighbours. Check the file, or write (1 | {group}).")
        if len(labels) > MOST_AREAS or found.pairs.shape[1] > 2 * MOST_NEIGHBOURS:
            raise InputError(
                f"{file} has {len(labels):,} areas and lists {found.pairs.shape[1]:,} neighbours. The limits are "
                f"{MOST_AREAS:,} areas and {MOST_NEIGHBOURS:,} pairs. Merge areas, or fit one region at a time."
            )
        islands = [area for area, place in zip(areas, find_labels(areas, labels), strict=True) if place < 0]
        # An area in no pair may instead be misspelt, which would leave a label of the file without rows.
        if islands and not found.names_islands and len(labels) + len(islands) == len(areas):
            labels = labels + islands
            shown = ", ".join(f"'{area[:40]}'" for area in islands[:_MOST_NAMED])
            more = ", ..." if len(islands) > _MOST_NAMED else ""
            table.note(
                f"{file} has no neighbour for {counted(len(islands), 'area')} ({shown}{more}): each is an island."
            )
        try:
            places = match_labels(areas, labels, group, file)
        except InputError as error:
            if found.names_islands:
                raise
            raise InputError(f"{error} An island takes a row of its own, with an empty neighbour.") from None
        rest = np.setdiff1d(np.arange(len(labels)), places)
        ranks = np.argsort(np.r_[places, rest])
        return [*areas, *(labels[place] for place in rest)], np.unique(np.sort(ranks[found.pairs], axis=0), axis=1)

    @classmethod
    def reads(cls, call: TermCall) -> Mapping[str, Literal["numbers", "labels"]]:
        return {_Arguments.of(call).group: "labels"}

    def design(self, table: Table, rows: Design) -> Part:
        """A row that names no area is in one new level, which is somewhere on the map."""
        group, count = self._arguments.group, len(rows.rows)
        levels = np.full(count, self.level_count)
        if has_column(table, group):
            text = table.coded(group)[rows.rows]
            is_named = text.codes >= 0
            used, codes = np.unique(text.codes[is_named], return_inverse=True)
            named = [text.levels[code] for code in used]
            levels[is_named] = match_labels(named, self.levels, group, self._arguments.file)[codes]
        else:
            table.note(f"{table.source} has no column '{group}', so every row is taken to be of an unknown area.")
        labels = [*self.levels, ""] if (levels == self.level_count).any() else list(self.levels)
        return Part(self.name, labels, levels, np.ones((count, self.size)), self.effects, [])

    def factor(self, theta: Floats) -> Floats:
        sd = theta[self.first] * self._typical_sd
        if not self._is_bym2:
            return np.array([[sd]])
        share = theta[self.first + 1]
        return np.array([[sd * math.sqrt(share), 0.0], [0.0, sd * math.sqrt(1 - share)]])

    def between(self, theta: Floats) -> Between:
        return self._between

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        field = self._field.draw(generator) / np.sqrt(self._scales)
        return self.factor(theta) @ np.vstack([field, generator.standard_normal((self.unlinked_size, len(field)))])

    def report_sections(self, fit: TermFit, generator: np.random.Generator) -> list[ReportSection]:
        effects = fit.draws.effects(self, np.arange(self.level_count)).sum(axis=1)
        ratio = fit.likelihood.family.ratio
        measure = {"rate": "relative risk", "odds": "odds ratio"}.get(ratio or "", "ratio" if ratio else "effect")
        values = np.exp(effects) if ratio else effects
        table = pd.DataFrame({"area": self.levels, **describe(values), **tails(values)})
        table["exceedance"] = (effects > 0).mean(axis=0)
        table["rows"] = np.bincount(fit.part.group, minlength=self.level_count)
        caption = (
            f"Each area's {measure} beside a typical area with the same covariates: median and 95% interval of "
            f"{len(effects):,} draws. Its exceedance is the chance that this is above {1 if ratio else 0}."
        )
        title = f"{measure.capitalize()} of each {self._arguments.group}"
        return [ReportSection("areas", title, caption, table, "risks" if ratio else "forest", "area", measure)]
