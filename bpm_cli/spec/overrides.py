"""`--set KEY=VALUE`: changes to a config by dotted key."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

from bpm_cli.errors import InputError, suggestion
from bpm_cli.spec.yaml_text import parse_yaml

_TEXT_KEYS = {"name", "baseline", "model.formula", "data.path"}


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise InputError(f"--set {assignment}: write KEY=VALUE, such as --set mcmc.iterations=2000.")
        is_text = key in _TEXT_KEYS and text[:1] not in ("'", '"') and text != "null"
        overrides[key] = text if is_text else parse_yaml(text, f"--set {key}")
    return overrides


def apply_overrides(config: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A changed copy. A list's item is reached by its position from 0 or by its name; null removes a key."""
    changed = copy.deepcopy(dict(config))
    for key, value in overrides.items():
        # Parameter names, such as urban[T.Y], may hold dots themselves.
        *parents, last = key.split(".", 1 if key.startswith("priors.") else -1)
        section: Any = changed
        for part in parents:
            place = _place(section, part, key)
            if isinstance(section, dict) and section.get(place) is None:
                section[place] = [{}] if section is changed and part == "methods" else {}
            section[place] = copy.copy(section[place])  # A YAML alias may share it with another key.
            section = section[place]
        place = _place(section, last, key)
        section[place] = value
        if value is None:
            del section[place]
    return changed


def _place(section: Any, part: str, key: str) -> Any:
    if isinstance(section, dict):
        return part
    if not isinstance(section, list):
        raise InputError(f"--set {key}: what comes before '{part}' is a single value, with no keys under it.")
    names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in section]
    if part in names:
        return names.index(part)
    if part.isdecimal() and int(part) < len(section):
        return int(part)
    choices = [*filter(None, names), *map(str, range(len(section)))]
    raise InputError(f"--set {key}: the list has no item '{part}'. {suggestion(part, choices)}")
