"""A choice model's terms and parameters: which tastes there are, which vary, and which have a fixed sign.

Theta holds a coefficient for each fixed term, and then a `Block` for each part. A varying taste is normal about its
coefficient, or about zero if it has none. A signed taste is plus or minus the exponential of that.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError, suggestion
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, Part
from bpm_cli.formulas.matrix import Column
from bpm_cli.models.choice.situations import Situations
from bpm_cli.models.vector.population import Population
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.coefficients import WIDTH, normal_prior
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.base import Term, TermCall, TermContext
from bpm_cli.terms.groups import MOST_EFFECTS, GroupEffects, restated_blocks, space_of
from bpm_cli.terms.predictor import declare_terms
from bpm_cli.terms.registry import BAR

_UNIT = 2.0
"""A large change in utility. Tastes that differ between people are larger than a plain logit's coefficients."""
_LOG_SD = 2.0
"""Of the default prior of a signed taste's log."""
MOST_LOG_TASTE = 300.0
"""A signed taste grows no further, so that utilities stay finite. Every choice is certain long before."""
_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class Tastes:
    names: list[str]
    """The varying tastes, and then those that everyone shares."""
    signs: Floats
    """Zero for a taste that may have either."""
    population: Population
    terms: list[Term]
    """Those of the varying tastes' departures from their means."""

    @cached_property
    def varying(self) -> int:
        return len(self.population.names)

    def matrix(self, design: Design) -> Floats:
        """Rows by tastes."""
        columns = dict(zip(design.fixed_names, design.fixed.T, strict=True))
        for part in design.parts:
            columns |= dict(zip(part.random_names, part.random.T, strict=True))
        return np.column_stack([columns[name] for name in self.names])

    def of_people(self, theta: Floats, departures: Floats) -> Floats:
        """Shape (people, tastes), from each one's departures from the means, shaped (varying, people)."""
        point = self.population.at(theta)
        values = np.tile(np.r_[point.mean, point.shared], (departures.shape[1], 1))
        values[:, : self.varying] += departures.T
        return signed(values, self.signs)

    def simulate(self, reported: Floats, count: int, generator: np.random.Generator) -> Floats:
        """New tastes for the fit's `count` people, from parameters as the outputs show them."""
        departures = [term.simulate(reported, generator) for term in self.terms]
        return self.of_people(reported, np.vstack([np.empty((0, count)), *departures]))

    def of_strangers(self, theta: Floats, count: int, generator: np.random.Generator) -> Floats:
        return self.of_people(
            theta, self.population.at(theta).factor @ generator.standard_normal((self.varying, count))
        )

    def find(self, key: str, term: str) -> int:
        return find_term(key, term, self.names)


def signed(values: Floats, signs: Floats) -> Floats:
    return np.where(signs == 0, values, signs * np.exp(np.minimum(values, MOST_LOG_TASTE)))


def find_term(key: str, term: str, names: list[str]) -> int:
    squeezed = ["".join(name.split()) for name in (*names, term)]
    if squeezed[-1] not in squeezed[:-1]:
        raise InputError(f"model.{key}: the formula has no term '{term}'. {suggestion(term, names)}")
    return squeezed.index(squeezed[-1])


def declare_tastes(
    design: Design,
    situations: Situations,
    table: Table,
    signs_given: Mapping[str, Sequence[str]],
    priors: Mapping[str, Prior],
) -> tuple[Tastes, ParameterSpace]:
    """`signs_given` holds the terms that are `negative` and `positive`."""
    within = situations.within(design.fixed)
    kept = _identified(within, design.fixed_names, design.fixed_columns, table)
    fixed, sizes = [design.fixed_names[index] for index in kept], _sizes(within[:, kept])
    parts = [part for part in (_varying(each, situations, table) for each in design.parts) if part.random_names]
    varying = [name for part in parts for name in part.random_names]
    names = [*varying, *(name for name in fixed if name not in varying)]
    if not names:
        raise InputError("model.formula needs a term that differs between alternatives, as in `chosen ~ price`.")
    if len(varying) > 2 * MOST_EFFECTS:
        raise InputError(f"model.formula has {len(varying)} tastes that vary; the limit is {2 * MOST_EFFECTS}.")
    signs = dict.fromkeys(names, 0.0)
    for key, written in signs_given.items():
        for name in (names[find_term(key, term, names)] for term in written):
            if signs[name] == -(sign := 1.0 if key == "positive" else -1.0):
                raise InputError(f"model.negative and model.positive both name '{name}'. Keep one.")
            if name not in fixed:
                raise InputError(f"model.{key}: '{name}' needs a mean. Write it outside the brackets too.")
            signs[name] = sign
    coefficients = [
        Parameter(name, normal_prior(-math.log(size), _LOG_SD), group="coefficients", start=math.log(0.3 / size))
        if signs[name]
        else Parameter(name, normal_prior(0, 2 * WIDTH * _UNIT / size), group="coefficients", start=0.0)
        for name, size in zip(fixed, sizes, strict=True)
    ]
    for part in parts:  # The sd of a log has no units, and its default prior gets a scale of one.
        logs = [signs[name] != 0 for name in part.random_names]
        part.random[:, logs] *= WIDTH * _UNIT / _sizes(part.random[:, logs])
    context = TermContext(table, design.rows, priors, unit=_UNIT, spread=_UNIT, first=len(fixed))
    terms = declare_terms([partial(GroupEffects, call=TermCall(BAR, part=part)) for part in parts], context)
    blocks = [term.block for term in terms if term.block is not None]
    places: Ints = np.array([fixed.index(name) if name in fixed else -1 for name in names], np.int64)
    population = Population(varying, places[: len(varying)], blocks, places[len(varying) :])
    tastes = Tastes(names, np.array(list(signs.values())), population, terms)
    parameters = coefficients + [each for term in terms for each in term.parameters]
    return tastes, space_of(parameters, priors, restated_blocks(terms))


def _sizes(within: Floats) -> Floats:
    return np.sqrt((within**2).mean(axis=0))


def _varying(part: Part, situations: Situations, table: Table) -> Part:
    """Its columns within situations, described as unrelated so that their tastes are not centred on one another."""
    within = situations.within(part.random)
    kept = [index for index, name in enumerate(part.random_names) if name != "Intercept"]
    if not kept and len(part.random_names) == 1:
        table.note(f"An intercept by {part.group_name} is the same for all alternatives, so it is left out.")
    for index in kept:
        _check_varies(within[:, index], part.random_names[index], table)
    columns = [Column(index, frozenset(), frozenset("x")) for index in kept]
    return replace(part, random=within[:, kept], random_names=[part.random_names[i] for i in kept], columns=columns)


def _check_varies(within: Floats, name: str, table: Table) -> None:
    if not within.any():
        raise InputError(
            f"{table.source}: '{name}' never varies within a situation, so it cannot bear on the choice. Remove it, "
            "or let it interact with a term that does vary, as in `alternative:income` or `price:income`."
        )


def _identified(within: Floats, names: list[str], columns: list[Column], table: Table) -> list[int]:
    """The columns less the intercept, and less the first of any term whose columns add up to no difference."""
    kept: list[int] = []
    for term in dict.fromkeys(column.term for column in columns):
        own = [index for index, column in enumerate(columns) if column.term == term and names[index] != "Intercept"]
        for index in own:
            _check_varies(within[:, index], names[index], table)
        if len(own) > 1 and np.abs(within[:, own].sum(axis=1)).max() < _COLLINEAR * np.abs(within[:, own]).max():
            table.note(f"Only differences between alternatives matter, so {names[own.pop(0)]} is the reference, at 0.")
        kept += own
    kept.sort()
    triangle: Any = np.linalg.qr(within[:, kept] / np.linalg.norm(within[:, kept], axis=0), mode="r")
    for column in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
        others = ", ".join(repr(names[kept[other]]) for other in np.flatnonzero(np.abs(weights) > 1e-5)[:10])
        raise InputError(
            f"{table.source}: within situations '{names[kept[column]]}' is collinear with {others}, so the choices "
            "cannot tell their tastes apart. Remove one of them."
        )
    return kept
