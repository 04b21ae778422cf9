"""What the data cannot estimate, by name: refused where the model is a mistake, and otherwise a caution."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from bpm_cli.arrays import Floats, Ints
from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.formulas.design import Design, Part
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.priors import Prior

_ROUNDING = 1e-11
"""Residuals this small beside the response itself are what arithmetic leaves of an exact fit."""
_FIRST_LOOK = 1000
"""Rows enough to show nearly any noise, which spares a large table the whole regression."""
_CHANCE_TIES = 2
"""So many spare rows may agree by the rounding of a measurement."""
_LEAST_COPIES = 20
"""Of counts or grades that all repeat their group's first. Fewer may do so by chance."""


def check_groups(design: Design, likelihood: Likelihood, source: str) -> list[str]:
    for part in design.parts:
        if len(part.group_labels) < 2:
            raise InputError(
                f"{source}: {part.group_name} has one level, and a random effect needs at least two groups. "
                "Check that it is the right column."
            )
    for one, other in combinations(design.parts, 2):
        if one.is_called or other.is_called:
            continue
        if (shared := set(one.random_names) & set(other.random_names)) and _same_groups(one, other):
            raise InputError(
                f"{source}: {one.group_name} and {other.group_name} divide the rows into the same "
                f"{len(one.group_labels):,} groups, so the data cannot tell their effects on {min(shared)} apart. "
                "Keep one of them."
            )
    plain = [parts for parts in _factors(design) if not parts[0].is_called]
    return [caution for parts in plain for caution in _cautions(parts, design, likelihood)]


def _factors(design: Design) -> list[list[Part]]:
    factors: dict[str, list[Part]] = {}
    for part in design.parts:
        factors.setdefault(part.group_name, []).append(part)
    return list(factors.values())


def check_noise(design: Design, likelihood: Likelihood, priors: Mapping[str, Prior], source: str) -> list[str]:
    """A continuous response that the terms fit exactly has a density that grows without end as the noise shrinks."""
    family, name = likelihood.family, design.response_name
    rows = np.flatnonzero(likelihood.plain_weights * likelihood.observed_weights * np.ones(len(likelihood)))
    if family.support.whole or design.se is not None or not len(rows):
        return []
    target = likelihood.rough_predictor() - design.offset
    for parts in [[], *_factors(design)]:
        random = np.hstack([design.fixed[:, :0], *(part.random for part in parts)])
        groups = parts[0].group if parts else np.zeros(len(target), np.int64)
        ordered = rows[np.argsort(groups[rows], kind="stable")]
        for some in (ordered[:_FIRST_LOOK], ordered):
            if (spare := _spare_rows(target[some], design.fixed[some], random[some], groups[some])) is None:
                break
        if not spare:
            continue
        where = f" within each level of {parts[0].group_name}" if parts else ""
        if parts and (np.diff(target[ordered]) == 0)[np.diff(groups[ordered]) == 0].all():
            finding = f"{name} is constant{where}"
            fix = (
                f"If it was measured once for each, keep one row for each and drop the part for {parts[0].group_name}."
            )
        else:
            finding = f"{name} does not vary{where} but as the formula's terms do"
            fix = "Check whether it was computed from one of them."
        finding += f", so no noise is left from which to estimate {family.dispersion}"
        if spare > _CHANCE_TIES and not _keeps_noise(priors.get(family.dispersion or "")):
            raise InputError(f"{source}: {finding}. {fix}")
        return [f"{finding}, and its prior decides. {fix}"]
    return []


def _keeps_noise(prior: Prior | None) -> bool:
    """Whether a stated prior falls faster than any power at the end of its range, so that there is a posterior."""
    return prior is not None and (prior.family in ("log_normal", "inverse_gamma") or prior.support[0] > 0)


def _spare_rows(target: Floats, fixed: Floats, random: Floats, groups: Ints) -> int | None:
    """If the columns fit the target exactly, the rows beyond those that any target would need. `groups` is sorted."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    lengths, columns, used = np.diff(starts, append=len(groups)), np.column_stack([random, fixed, target]), 0
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    for index in range(random.shape[1]):  # Gram and Schmidt's method, in every group at once.
        column, later = columns[:, index : index + 1], columns[:, index + 1 :]
        squares = np.add.reduceat(column**2, starts)
        counts = squares > _ROUNDING**2
        later -= column * np.repeat(
            np.add.reduceat(column * later, starts) / np.where(counts, squares, np.inf), lengths, 0
        )
        used += int(counts.sum())
    axes, sizes, _ = np.linalg.svd(columns[:, random.shape[1] : -1], full_matrices=False)
    axes = axes[:, sizes > _ROUNDING * np.sqrt(len(target))]
    residuals = columns[:, -1] - axes @ (axes.T @ columns[:, -1])
    return len(target) - used - axes.shape[1] if np.abs(residuals).max() < _ROUNDING else None


def _same_groups(one: Part, other: Part) -> bool:
    partner = np.empty(len(one.group_labels), np.int64)
    partner[one.group] = other.group
    return len(one.group_labels) == len(other.group_labels) and bool((partner[one.group] == other.group).all())


def _cautions(parts: list[Part], design: Design, likelihood: Likelihood) -> list[str]:
    """For the parts of one grouping factor."""
    name, groups, family = parts[0].group_name, parts[0].group, likelihood.family
    columns = {label: column for part in parts for label, column in zip(part.random_names, part.random.T, strict=True)}
    level_count, rows = len(parts[0].group_labels), len(groups)
    has_normal_noise = family.link == "identity" and family.dispersion == "sigma" and likelihood.estimates_dispersion
    is_one_trial = family.thresholds or (family.ratio != "rate" and family.support.whole and design.trials is None)
    if level_count == rows and (has_normal_noise or is_one_trial):
        return [
            f"every level of {name} has one row, so with family {family} the data cannot tell its effects from the "
            "noise, and the priors decide. Check that it is the right column."
        ]
    cautions = []
    if has_normal_noise and np.bincount(groups).max() <= len(columns) and _few_kinds_of_row(columns):
        cautions.append(
            f"no level of {name} has more rows than its {len(columns)} effects, so the data cannot tell them from "
            f"the noise: sigma and the sds of {name} are not identified, and the priors decide. Drop a term from "
            "its part."
        )
    first = np.unique(groups, return_index=True)[1][groups]
    y = likelihood.response.y / np.maximum(likelihood.response.trials, 1)
    if family.support.whole and rows - level_count >= _LEAST_COPIES and (y == y[first]).all():
        cautions.append(
            f"{design.response_name} is constant within each level of {name}, so its rows are copies and not new "
            f"evidence. If it was measured once for each, keep one row for each and drop the part for {name}."
        )
    for label, column in columns.items():
        if "Intercept" in columns and label != "Intercept" and (column == column[first]).all():
            cautions.append(
                f"{label} does not vary within any level of {name}, so its effect by {name} is not a slope: it can "
                f"only say that the groups' spread depends on {label}, and its sd and correlation are barely "
                f"identified. Drop it from the part for {name} unless that is what you mean."
            )
    return cautions


def _few_kinds_of_row(columns: dict[str, np.ndarray]) -> bool:
    """Whether each kind of row has an effect of its own, so that the noise only adds to their variances."""
    return len(np.unique(np.column_stack(list(columns.values())), axis=0)) <= len(columns)


def separation(design: Design, columns: list[int], space: ParameterSpace) -> list[str]:
    names = [design.fixed_names[column] for column in columns]
    if not names:
        return []
    finding = (
        f"separation: {', '.join(names)} can predict {design.response_name} perfectly in some rows, so the "
        "likelihood rises without end along"
    ) + (" this coefficient" if len(names) == 1 else " these coefficients")
    if all(space.priors[name].family == "flat" for name in names):
        raise InputError(
            f"There is {finding}, and a flat prior leaves no posterior. Give a normal prior, or drop the term."
        )
    return [f"{finding}, and only the prior bounds the posterior there. Choose it with care, or drop the term."]
