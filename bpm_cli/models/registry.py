"""The kinds of model. Each is imported only when a config names it."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from bpm_cli.errors import InputError, suggestion
from bpm_cli.models.base import ModelSpec
from bpm_cli.spec.fields import to_word
from bpm_cli.spec.validation import validate

KINDS = {
    "panel": "bpm_cli.models.regression.spec:PanelSpec",
    "state_space": "bpm_cli.models.state_space.spec:StateSpaceSpec",
    "diffusion": "bpm_cli.models.diffusion.spec:DiffusionSpec",
    "subsampling": "bpm_cli.models.subsampling.spec:SubsamplingSpec",
    "abc": "bpm_cli.models.abc.spec:AbcSpec",
    "dynamics": "bpm_cli.models.dynamics.spec:DynamicsSpec",
    "compartments": "bpm_cli.models.dynamics.spec:DynamicsSpec",
    "toy": "bpm_cli.models.toy:ToySpec",
    "custom": "bpm_cli.models.custom.spec:CustomSpec",
}
FAMILIES = {("panel", "choice"): "bpm_cli.models.choice.spec:ChoiceSpec"}
"""The families that are models of their own, with their own keys."""


def spec_class(kind: str, family: str | None = None) -> type[ModelSpec]:
    module, _, name = FAMILIES.get((kind, family or ""), KINDS[kind]).partition(":")
    return getattr(import_module(module), name)


def model_spec(section: Mapping[str, Any], source: str) -> ModelSpec:
    """Validate a config's `model` section."""
    if "kind" not in section:
        raise InputError(f"{source}: model.kind is required. Choose from: {', '.join(KINDS)}.")
    kind = str(to_word(section["kind"]))
    if kind not in KINDS:
        raise InputError(f"{source}: model.kind cannot be {kind!r:.60}. {suggestion(kind, KINDS)}")
    family = str(to_word(section.get("family"))).removesuffix("()")
    if (kind, family) in FAMILIES:
        section = {**section, "family": family}
    return validate(spec_class(kind, family), {**section, "kind": kind}, source, under=["model"])
