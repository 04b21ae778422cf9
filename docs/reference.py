"""`python -m docs.reference [FOLDER]`: write the config reference and its JSON Schema from the code."""

# ruff: noqa: E402

import json
import re
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bpm_cli.spec.fields import Spec

# Before any section is defined. Finding the docstrings in the sources is too slow to do for every run.
Spec.model_config["use_attribute_docstrings"] = True

from bpm_cli.models.dynamics.keys import DoseSpec, FlowSpec, StateSpec
from bpm_cli.models.registry import FAMILIES, KINDS, spec_class
from bpm_cli.spec.data import DataSpec
from bpm_cli.spec.experiment import Experiment, Mcmc, Method

PAGE, SCHEMA = (Path(__file__).with_name(name) for name in ("config.md", "config.schema.json"))
_MODELS = [*((kind, None) for kind in KINDS if kind != "compartments"), *FAMILIES]
"""`compartments` is another name for `dynamics`."""


def schema() -> dict[str, Any]:
    """The experiment's, with each kind's keys under `model`."""
    whole = Experiment.model_json_schema()
    kinds = []
    for kind, family in _MODELS:
        own = spec_class(kind, family).model_json_schema()
        whole["$defs"] |= own.pop("$defs", {})
        names = [name for name in KINDS if KINDS[name] == KINDS[kind]]
        kinds.append({**own, "properties": {**own["properties"], "kind": {"enum": names}}})
    whole["properties"]["model"] = {"description": whole["properties"]["model"]["description"], "anyOf": kinds}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_numbers_as_text(whole)}


def _numbers_as_text(node: Any) -> Any:
    """Editors read `5e4` and `1/12` as text, and bpm takes them. It takes a number for text too."""
    if isinstance(node, list):
        return [_numbers_as_text(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _numbers_as_text(value) for key, value in node.items()}
    if node.get("type") in ("number", "integer"):
        node |= {"type": [node["type"], "string"], "pattern": r"^[-+0-9.eE/ ]+$"}
    elif node.get("type") == "string" and not node.keys() & {"enum", "const"}:
        node |= {"type": ["string", "number"]}
    return node


def _table(spec: type[BaseModel]) -> str:
    lines = ["| Key | Default | Meaning |", "| --- | --- | --- |"]
    for name, field in spec.model_json_schema()["properties"].items():
        if name == "kind":
            continue
        choices = [choice for form in field.get("anyOf", [field]) for choice in form.get("enum", [])]
        listed = f" Words: {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
        meaning = " ".join((field.get("description", "") + listed).split()).replace("|", r"\|")
        default = field.get("default")
        shown = (
            "" if default in (None, {}, []) else f"`{str(default).lower() if isinstance(default, bool) else default}`"
        )
        is_required = name in spec.model_fields and spec.model_fields[name].is_required()
        lines.append(f"| `{name}` | {'required' if is_required else shown} | {meaning} |")
    return "\n".join(lines)


def page() -> str:
    sections = {"Top level": Experiment, "`data`": DataSpec, "Each of `methods`": Method, "`mcmc`": Mcmc}
    parts = [f"## {title}\n\n{_table(spec)}" for title, spec in sections.items()]
    for kind, family in _MODELS:
        spec, its_family = spec_class(kind, family), f" and `family: {family}`" if family else ""
        parts.append(f"## `model` with `kind: {kind}`{its_family}\n\n{_table(spec)}")
        if kind == "dynamics":
            inner = {"Each of `flows`": FlowSpec, "Each of `states`": StateSpec, "Under `doses`": DoseSpec}
            parts += [f"{title}:\n\n{_table(keys)}" for title, keys in inner.items()]
        if spec.simulation.model_fields.keys() - {"seed", "parameters"}:
            parts.append(f"Under `data.simulate`:\n\n{_table(spec.simulation)}")
    head = re.split(r"(?<=<!-- generated -->\n)", PAGE.read_text("utf-8"))[0]
    return head + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else PAGE.parent
    (folder / PAGE.name).write_text(page(), "utf-8")
    (folder / SCHEMA.name).write_text(json.dumps(schema(), indent=1) + "\n", "utf-8")
