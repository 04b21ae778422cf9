"""What a stored run began with, and keeps when it is resumed, however the defaults have changed since."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from bpm_cli.conventions import FORMAT_VERSION, Conventions
from bpm_cli.models.base import ModelSpec
from bpm_cli.parameters.choice import choose_priors, prior_keys
from bpm_cli.parameters.space import ParameterSpace
from bpm_cli.spec.priors import Prior


@dataclass(frozen=True)
class Origin:
    format: int = FORMAT_VERSION
    """That of the release that began the run, whose conventions hold."""
    model: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Prior] = field(default_factory=dict)
    """Both with every default filled in."""
    stated: list[str] = field(default_factory=list)
    """The keys, such as `priors.sd`, that its config gave. To drop one is a change, and not a default's doing."""
    notes: tuple[str, ...] | None = None
    """Those of its results, if it has finished."""

    @property
    def conventions(self) -> Conventions:
        return Conventions.of_format(self.format, self.notes)

    def inherited_by(self, spec: ModelSpec) -> ModelSpec:
        """The model section, with the run's own value for each key that was and is left to the default."""
        now, stated = spec.model_dump(mode="json", exclude_none=True), spec.model_fields_set
        kept = {
            key: value
            for key, value in self.model.items()
            if key in type(spec).model_fields and now.get(key) != value
            if key not in stated and f"model.{key}" not in self.stated
        }
        if not kept or self.model["kind"] != spec.kind:
            return spec
        try:
            checked = spec.model_validate(now | kept)
        except ValueError:  # The config has changed, which resuming will name.
            return spec
        return spec.model_copy(update={key: getattr(checked, key) for key in kept})

    def priors_for(self, space: ParameterSpace, given: Mapping[str, Prior]) -> dict[str, Prior]:
        """The priors that a config now asks for, if the run's own stand for the defaults."""
        parameters = [
            replace(each, prior=self.priors[each.name])
            if each.name in self.priors and not any(f"priors.{key}" in self.stated for key in keys)
            else each
            for each, keys in zip(space.parameters, prior_keys(space.parameters), strict=True)
        ]
        return choose_priors(parameters, given)
