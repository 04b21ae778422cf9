"""The parameters of a formula's `(terms | group)` parts, with default priors that follow the data's location and scale.

By default a part's priors are those of the effects of its centred columns. If the config states a prior that the
centring would change, all of that part's priors are those of the effects as written.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.formulas.design import Part
from bpm_cli.parameters.space import ParameterSpace, choose_priors
from bpm_cli.spec.coefficients import WIDTH, centre_columns
from bpm_cli.spec.parameter import Parameter
from bpm_cli.spec.priors import Prior
from bpm_cli.terms.covariance import Block, pairs
from bpm_cli.terms.recentring import RecentredSpace

MOST_EFFECTS = 12
"""For one group. Their correlations are already 66 parameters."""
_START = 0.6
"""A first guess at how much one part's effects move the predictor, as a share of its unexplained spread."""
_MOST_PRIOR_LOSS = 4.0
"""A stated prior that costs a typical centred covariance more than this, in log density, pins the effects as
written. The posterior then has its simpler shape without centring."""


@dataclass(frozen=True, eq=False)
class Effects:
    parameters: list[Parameter]
    blocks: list[Block]
    restated: list[Block]
    """The centred blocks whose priors are stated for the effects as written."""

    def space(self, parameters: Sequence[Parameter], priors: Mapping[str, Prior]) -> ParameterSpace:
        """For all of a model's parameters, with these among them."""
        return (
            RecentredSpace(parameters, priors, self.restated) if self.restated else ParameterSpace(parameters, priors)
        )


def effect_names(part: Part) -> list[str]:
    group, names = part.group_name, part.random_names
    return [
        *(f"sd_{group}__{name}" for name in names),
        *(f"cor_{group}__{names[first]}__{names[second]}" for first, second in pairs(len(names))),
    ]


def effect_parameters(
    parts: Sequence[Part], first: int, unit: float, spread: float, priors: Mapping[str, Prior], centre: bool = True
) -> Effects:
    """`first` is where they begin in theta, `unit` a large change in the predictor, `spread` its unexplained sd."""
    effects = Effects([], [], [])
    for part in parts:
        if len(part.random_names) > MOST_EFFECTS:
            raise InputError(
                f"model.formula gives each {part.group_name} {len(part.random_names)} correlated effects; the limit "
                f"is {MOST_EFFECTS}. Drop terms, or for the levels of a factor f write (1 | {part.group_name}:f)."
            )
        own = {key: prior for key, prior in priors.items() if key in ("sd", "cor", *effect_names(part))}
        parameters, block, is_restated = _part_parameters(part, unit, spread / math.sqrt(len(parts)), own, centre)
        check_effect_priors(parameters, own, block.size)
        effects.blocks.append(replace(block, first=first + len(effects.parameters)))
        effects.restated.extend(effects.blocks[-1:] * is_restated)
        effects.parameters.extend(parameters)
    return effects


def _part_parameters(
    part: Part, unit: float, spread: float, priors: Mapping[str, Prior], centre: bool
) -> tuple[list[Parameter], Block, bool]:
    centring, names, size = centre_columns(part.random, part.columns), effect_names(part), len(part.random_names)
    moved = [*map(np.any, centring.moves), *[centring.moves.any()] * len(pairs(size))]
    stated = [priors.get(name) or priors.get(name.partition("_")[0]) for name in names]
    meanings = {prior.centred for prior, moves in zip(stated, moved, strict=True) if prior and moves}
    if len(meanings) > 1:
        changed = ", ".join(name for name, moves in zip(names, moved, strict=True) if moves)
        raise InputError(f"priors: those of {changed} must be all centred(...) or none. State each of them.")
    as_written, widths = False in meanings, WIDTH * unit / centring.sizes
    if as_written:  # Wide enough for the effects at zero covariates, however far those are from the data.
        widths = np.linalg.norm(centring.basis * widths, axis=1)
    defaults = [f"student_t(3, 0, {width:.3g})" for width in widths] + ["lkj(1)"] * len(pairs(size))
    defaults = [
        f"centred({text})" if moves and not as_written else text for text, moves in zip(defaults, moved, strict=True)
    ]

    def declare(block: Block) -> list[Parameter]:
        starts = _START * spread / np.sqrt(((part.random @ block.basis) ** 2).mean(axis=0))
        sds = [
            Parameter(names[index], defaults[index], low=0, group="sd", start=starts[index]) for index in range(size)
        ]
        return sds + [
            Parameter(name, default, -1, 1, group="cor", start=0.0, lkj_excess=(size - 2 - first) / 2)
            for name, default, (first, _) in zip(names[size:], defaults[size:], pairs(size), strict=True)
        ]

    centred, plain = Block(0, centring.basis), Block(0, np.eye(size))
    if not as_written or (centre and centred.is_centred and _leaves_room(declare(centred), priors, centred)):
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


def check_effect_priors(parameters: list[Parameter], priors: Mapping[str, Prior], size: int) -> None:
    chosen = choose_priors(parameters, priors)
    correlations = {chosen[each.name] for each in parameters[size:]}
    is_fixed = all(prior.is_constant for prior in correlations)
    is_lkj = len(correlations) == 1 and all(prior.family == "lkj" and not prior.is_truncated for prior in correlations)
    if size > 2 and not (is_fixed or is_lkj):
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
