"""What a term with latent effects states. `groups.py` and `state.py` are whole examples.

A term has so many *levels*, such as groups or time steps, and the same *effects* at each. A row belongs to one level,
and has a column for each effect:

    predictor[row] += sum over e of columns[row, e] * effects[e, level[row]]

That is lme4's Z b without the zeros of Z. Given theta, the effects are normal about zero with the term's precision. A
term of one level with many columns is a penalised basis.
"""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from bpm_cli.arrays import Floats, Ints
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.files.attachments import Attachments
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, Part
from bpm_cli.sections import ReportSection
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.covariance import Block

if TYPE_CHECKING:
    from scipy.sparse import sparray


@dataclass(frozen=True)
class TermCall:
    """A term as the formula writes it, such as `ar(time = t)`. Its arguments are text, and are never run."""

    function: str
    arguments: list[str] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    """The arguments that have names."""
    part: Part | None = None
    """For a term that is written with a bar: its columns and groups, on the context's rows."""
    in_backticks: set[str] = field(default_factory=set)
    """The arguments that were written so."""

    def as_variable(self, argument: str) -> str:
        """An argument as a formula would spell it."""
        return f"`{argument}`" if argument in self.in_backticks else argument


@dataclass(frozen=True)
class TermContext:
    """What a term may look at to declare its parameters and their default priors."""

    table: Table
    rows: Ints
    """Those of the table that the model uses."""
    priors: Mapping[str, Prior]
    """Those that the config states."""
    unit: float
    """The size of a large change in the predictor."""
    spread: float
    """A guess at the sd that this term adds to the predictor."""
    first: int
    """Where its parameters begin in theta."""
    first_latent: int = 0
    """Where its effects begin in a draw of the latent variables."""
    weights: Floats | None = None
    """How often each of the rows counts, if not once."""
    attachments: Attachments = field(default_factory=Attachments)
    """Opens a file that the call names."""
    design: Design | None = None
    """Of the rows, in the same order."""
    earlier: Sequence["Term"] = ()
    """The terms that have been declared before this one."""


class JointDraws(NamedTuple):
    """Some draws of theta, with any repeats, and the effects that go with each."""

    thetas: Floats
    latents: Floats
    """Every draw that the run kept. They are gathered only as they are needed, since there may be many levels."""
    picks: Ints
    """Which of the latents goes with each theta."""

    def take(self, draws: Ints | slice) -> "JointDraws":
        return JointDraws(self.thetas[draws], self.latents, self.picks[draws])

    def effects(self, term: "Term", levels: Ints) -> Floats:
        """Those of these fitted levels, shaped (draws, effects, levels)."""
        places = term.first_latent + term.level_count * np.arange(term.size)[:, np.newaxis] + levels
        return self.latents[self.picks[:, np.newaxis, np.newaxis], places]


@dataclass(frozen=True)
class TermFit:
    """What a term may look at to describe its posterior."""

    draws: JointDraws
    reported: Floats
    """The same thetas as the outputs show them."""
    design: Design
    """Of the fitted rows."""
    part: Part
    """The term's own part of that design."""
    likelihood: Likelihood


class GivenOthers(NamedTuple):
    """Each level's prior given the effects of all the others. Both are shaped (effects, levels)."""

    departures: Floats
    """Of its effects as written from their mean."""
    scales: Floats
    """They multiply the rows of `written_factors`."""


NewLevels = Callable[[Ints], Floats]
"""From some levels that the fit did not have to their effects, shaped (draws, effects, levels). A level always gets
the same draws, so a large table can be taken in pieces."""


class Term(ABC):
    """A subclass's constructor sets `name`, `effects`, `levels` and `parameters`."""

    name: str
    """Of what its levels are. Terms of one name share their levels."""
    effects: list[str]
    levels: Sequence[str]
    """The labels of the fitted ones."""
    parameters: list[Parameter]

    after_bar: ClassVar[bool] = False
    """Whether the formula calls it in place of a group, as in `(1 | f(g))`. Its first argument is then the group."""
    independent_levels: ClassVar[bool] = True
    """A term that sets this to false states its own `precision`, `draw` and `new_levels`."""
    population_level: ClassVar[bool] = False
    """Whether its effects belong to the whole population, as a curve's do. They then stay as fitted wherever those of
    groups are set to zero or drawn afresh."""
    models_autocorrelation: ClassVar[bool] = False
    """Whether it stands for correlation in time within groups, so that no check need look for that."""

    independent_effects: ClassVar[bool] = False
    """Whether `factor` is always diagonal."""

    level_factor: Floats | None = None
    """If the levels have a known dense covariance, which multiplies that of the effects: its lower Cholesky factor."""
    hidden_levels: int = 0
    """So many of its last levels serve only to link the others, as ancestors do. No output shows them."""
    block: Block | None = None
    """If its parameters are sds and partial correlations, which compiled code can read from theta."""
    is_restated: bool = False
    """Whether the block is centred while its priors are stated for the effects as written."""

    def __init__(self, context: TermContext, call: TermCall) -> None:
        self.first = context.first
        self.first_latent = context.first_latent

    @classmethod
    def declare(cls, context: TermContext, call: TermCall) -> "Term":
        """The term of a call, whose class may depend on its arguments."""
        return cls(context, call)

    @classmethod
    def reads(cls, call: TermCall) -> Mapping[str, Literal["numbers", "labels"]]:
        """The table's columns that it needs. A row that lacks one is left out of the fit."""
        return {}

    @classmethod
    def inputs(cls, call: TermCall) -> list[str]:
        """As `reads`, for arguments that may be transforms, dates or factors. A design's `inputs` has their values."""
        return []

    @abstractmethod
    def design(self, table: Table, rows: Design) -> Part:
        """Its levels and columns at `rows.rows` of any table, given what the rest of the formula makes of them.

        A level from `level_count` on is new.
        """

    @abstractmethod
    def factor(self, theta: Floats) -> Floats:
        """The lower Cholesky factor of the covariance of one level's effects, in the term's `basis`."""

    @property
    def size(self) -> int:
        return len(self.effects)

    @property
    def level_count(self) -> int:
        return len(self.levels)

    @property
    def shown_levels(self) -> Sequence[str]:
        return self.levels[: self.level_count - self.hidden_levels]

    @property
    def is_dense(self) -> bool:
        """Whether every row meets all its effects, once those are made independent between levels."""
        return self.level_factor is not None or (self.level_count == 1 and self.independent_levels)

    @property
    def span(self) -> slice:
        """Its parameters in theta."""
        return slice(self.first, self.first + len(self.parameters))

    @property
    def latent_span(self) -> slice:
        """Its effects as written in a latent draw, shaped (effects, levels) and flattened."""
        return slice(self.first_latent, self.first_latent + self.size * self.level_count)

    @property
    def basis(self) -> Floats:
        """The effects as written are this times those that `factor` and `precision` describe."""
        return np.eye(self.size) if self.block is None else self.block.basis

    def written_factors(self, thetas: Floats) -> Floats:
        """For each theta, a matrix that turns standard normals into one level's effects as written."""
        return self.basis @ np.array([self.factor(theta) for theta in thetas])

    def precision(self, theta: Floats) -> "sparray":
        """Of all its effects, in the order of a latent draw."""
        from scipy import sparse  # Slow to import, and most fits never ask.

        inverse = np.linalg.inv(self.factor(theta))
        return sparse.csr_array(sparse.kron(inverse.T @ inverse, sparse.identity(self.level_count)))

    def given_others(self, theta: Floats, effects: Floats) -> GivenOthers | None:
        """For the effects as written of all its levels, or of any if they are independent. None if it cannot say."""
        return GivenOthers(effects, np.ones(effects.shape)) if self.independent_levels else None

    def draw(self, theta: Floats, generator: np.random.Generator) -> Floats:
        """Effects as written for all its levels, from their prior, shaped (effects, levels)."""
        return self.basis @ self.factor(theta) @ generator.standard_normal((self.size, self.level_count))

    def simulate(self, reported: Floats, generator: np.random.Generator) -> Floats:
        """As `draw`, from parameters as the outputs show them. Raises InputError if they are impossible."""
        return self.draw(reported, generator)

    def new_levels(self, draws: JointDraws, part: Part, generator: np.random.Generator) -> NewLevels:
        """For the new levels of `part`, which is the term's design on a whole table.

        All levels share one stratified sample of normals, so that a skewed mean is steady. Each takes it from a start
        that its label decides, which makes levels independent, and a level's draws the same in any table.
        """
        count = len(draws.thetas)
        factors = self.written_factors(draws.thetas)
        strata = ndtri((np.arange(count) + 0.5) / count)
        normals = generator.permuted(np.tile(strata[:, np.newaxis], self.size), axis=0)

        def effects(levels: Ints) -> Floats:
            starts = [zlib.crc32(part.group_labels[level].encode(errors="replace")) for level in levels.tolist()]
            places = (np.arange(count)[:, np.newaxis] + np.array(starts, np.int64)) % count
            return factors @ normals[places].swapaxes(1, 2)

        return effects

    def report_sections(self, fit: TermFit, generator: np.random.Generator) -> list[ReportSection]:
        """Its own tables and figures. Those of one name, from several terms, are joined into one."""
        return []


TermMaker = Callable[[TermContext], Term]
