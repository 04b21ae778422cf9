"""What the data cannot estimate, by name: refused where the model is a mistake, and otherwise a caution."""

from itertools import combinations

import numpy as np

from bpm_cli.errors import InputError
from bpm_cli.families.likelihood import Likelihood
from bpm_cli.formulas.design import Design, Part
from bpm_cli.models.parameters import ParameterSpace


def check_groups(design: Design, likelihood: Likelihood, source: str) -> list[str]:
    for part in design.parts:
        if len(part.group_labels) < 2:
            raise InputError(
                f"{source}: {part.group_name} has one level, and a random effect needs at least two groups. "
                "Check that it is the right column."
            )
    for one, other in combinations(design.parts, 2):
        if (shared := set(one.random_names) & set(other.random_names)) and _same_groups(one, other):
            raise InputError(
                f"{source}: {one.group_name} and {other.group_name} divide the rows into the same "
                f"{len(one.group_labels):,} groups, so the data cannot tell their effects on {min(shared)} apart. "
                "Keep one of them."
            )
    factors: dict[str, list[Part]] = {}
    for part in design.parts:
        factors.setdefault(part.group_name, []).append(part)
    return [caution for parts in factors.values() for caution in _cautions(parts, design, likelihood)]


def _same_groups(one: Part, other: Part) -> bool:
    partner = np.empty(len(one.group_labels), np.int64)
    partner[one.group] = other.group
    return len(one.group_labels) == len(other.group_labels) and bool((partner[one.group] == other.group).all())


def _cautions(parts: list[Part], design: Design, likelihood: Likelihood) -> list[str]:
    """For the parts of one grouping factor."""
    name, groups, family = parts[0].group_name, parts[0].group, likelihood.family
    columns = {label: column for part in parts for label, column in zip(part.random_names, part.random.T, strict=True)}
    level_count, rows = len(parts[0].group_labels), len(groups)
    has_normal_noise = family.link == "identity" and family.dispersion == "sigma"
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
