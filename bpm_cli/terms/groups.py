"""`(terms | group)`: effects that are correlated within a group, and independent between groups.

The default priors follow the data's location and scale. They are those of the effects of the centred columns. If the
config states a prior that the centring would change, all of the term's priors are those of the effects as written.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bpm_cli.arrays import Floats
from bpm_cli.errors import InputError
from bpm_cli.files.table import Table
from bpm_cli.formulas.design import Design, Part
from bpm_cli.parameters.choice import choose_priors
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.coefficients import WIDTH, centre_columns
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.base import Term, TermCall, TermContext
from bpm_cli.terms.covariance import Block, factor_of, pairs
from bpm_cli.terms.recentring import RecentredSpace

MOST_EFFECTS = 12
"""For one group. Their correlations are already 66 parameters."""
_START = 0.6
"""A first guess at how much one part's effects move the predictor, as a share of its unexplained spread."""
_MOST_PRIOR_LOSS = 4.0
"""A stated prior that costs a typical centred covariance more than this, in log density, pins the effects as
written. The posterior then has its simpler shape without centring."""


class GroupEffects(Term):
    block: Block

    def __init__(self, context: TermContext, call: TermCall) -> None:
        super().__init__(context, call)
        assert call.part is not None
        part = call.part
        self.name = part.group_name
        self.effects = part.random_names
        self.levels = part.group_labels
        if self.size > MOST_EFFECTS:
            raise InputError(
                f"model.formula gives each {self.name} {self.size} correlated effects; the limit "
                f"is {MOST_EFFECTS}. Drop terms, or for the levels of a factor f write (1 | {self.name}:f)."
            )
        stated = {key: prior for key, prior in context.priors.items() if key in ("sd", "cor", *effect_names(part))}
        self.parameters, block, self.is_restated = _part_parameters(part, replace(context, priors=stated))
        self.block = replace(block, first=self.first)
        check_effect_priors(self.parameters, stated, self.size)

    def design(self, table: Table, rows: Design) -> Part:
        return next(part for part in rows.parts if (part.group_name, part.random_names) == (self.name, self.effects))

    def factor(self, theta: Floats) -> Floats:
        return self.block.factor(theta)

    def simulate(self, reported: Floats, generator: np.random.Generator) -> Floats:
        return factor_of(reported[self.span], self.size) @ generator.standard_normal((self.size, self.level_count))


def restated_blocks(terms: Sequence[Term]) -> list[Block]:
    """The centred blocks whose priors are stated for the effects as written."""
    return [term.block for term in terms if term.block is not None and term.is_restated]


def space_of(parameters: Sequence[Parameter], priors: Mapping[str, Prior], restated: list[Block]) -> ParameterSpace:
    """For all of a model's parameters, with these blocks among them."""
    return RecentredSpace(parameters, priors, restated) if restated else ParameterSpace(parameters, priors)


def effect_names(part: Part) -> list[str]:
    group, names = part.group_name, part.random_names
    return [
        *(f"sd_{group}__{name}" for name in names),
        *(f"cor_{group}__{names[first]}__{names[second]}" for first, second in pairs(len(names))),
    ]


def _part_parameters(part: Part, context: TermContext) -> tuple[list[Parameter], Block, bool]:
    """The parameters, the block that they describe, and whether their priors are restated."""
    priors = context.priors
    centring = centre_columns(part.random, part.columns, weights=context.weights)
    names = effect_names(part)
    size = len(part.random_names)
    moved = [*map(np.any, centring.moves), *[centring.moves.any()] * len(pairs(size))]
    stated = [priors.get(name) or priors.get(name.partition("_")[0]) for name in names]
    meanings = {prior.centred for prior, moves in zip(stated, moved, strict=True) if prior and moves}
    if len(meanings) > 1:
        changed = ", ".join(name for name, moves in zip(names, moved, strict=True) if moves)
        raise InputError(f"priors: those of {changed} must be all centred(...) or none. State each of them.")
    as_written = False in meanings
    widths = WIDTH * context.unit / centring.sizes
    if as_written:  # Wide enough for the effects at zero covariates, however far those are from the data.
        widths = np.linalg.norm(centring.basis * widths, axis=1)
    defaults = [f"student_t(3, 0, {width:.3g})" for width in widths] + ["lkj(1)"] * len(pairs(size))
    defaults = [
        f"centred({text})" if moves and not as_written else text for text, moves in zip(defaults, moved, strict=True)
    ]

    def declare(block: Block) -> list[Parameter]:
        starts = _START * context.spread / np.sqrt(((part.random @ block.basis) ** 2).mean(axis=0))
        sds = [
            Parameter(names[index], defaults[index], low=0, group="sd", start=starts[index]) for index in range(size)
        ]
        return sds + [
            Parameter(name, default, -1, 1, group="cor", start=0.0, lkj_excess=(size - 2 - first) / 2)
            for name, default, (first, _) in zip(names[size:], defaults[size:], pairs(size), strict=True)
        ]

    centred, plain = Block(0, centring.basis), Block(0, np.eye(size))
    may_centre = context.table.conventions.centres_effects and centred.is_centred
    if not as_written or (may_centre and _leaves_room(declare(centred), priors, centred)):
        return declare(centred), centred, as_written
    return declare(plain), plain, False


def _leaves_room(parameters: list[Parameter], priors: Mapping[str, Prior], block: Block) -> bool:
    plain = ParameterSpace(parameters, priors)
    if not np.isnan(plain.stated_start).all():
        return False  # A constant or a start is a value of the parameters as written.
    if [(each.low, each.high) for each in parameters] != list(zip(plain.low, plain.high, strict=True)):
        return False  # A bound that a prior sets is a bound of the parameters as written.
    start = plain.start()[np.newaxis]
    losses = plain.log_priors(start) - RecentredSpace(parameters, priors, [block]).log_priors(start)
    return bool(losses[0, : block.size].sum() < _MOST_PRIOR_LOSS)


def is_matrix_prior(priors: set[Prior]) -> bool:
    """Whether these priors of single correlations make one of their whole matrix."""
    is_lkj = len(priors) == 1 and all(prior.family == "lkj" and not prior.is_truncated for prior in priors)
    return is_lkj or all(prior.is_constant for prior in priors)


def check_effect_priors(parameters: list[Parameter], priors: Mapping[str, Prior], size: int) -> None:
    chosen = choose_priors(parameters, priors)
    correlations = {chosen[each.name] for each in parameters[size:]}
    if size > 2 and not is_matrix_prior(correlations):
        raise InputError(
            "priors: three or more effects have one prior for their whole correlation matrix. Write cor: lkj(eta), "
            "or give each correlation a constant."
        )
    for each in parameters[:size]:
        if chosen[each.name].family == "log_uniform" and chosen[each.name].support[0] == 0:
            raise InputError(
                f"priors: log_uniform on {each.name} has infinite mass near zero, where the likelihood is not "
                "zero, so there is no posterior. Use half_normal, half_cauchy or log_uniform(low, high)."
            )
