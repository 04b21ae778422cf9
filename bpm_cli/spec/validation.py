"""Pydantic's findings, as sentences that name the file, the key and the fix."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from bpm_cli.errors import InputError, suggestion

SpecType = TypeVar("SpecType", bound=BaseModel)
_MOST_FINDINGS = 8
"""What fits on a screen. The rest show once these are mended."""


def validate(spec: type[SpecType], values: Any, source: str, under: Sequence[str] = ()) -> SpecType:
    """Validate the section of `source` that lies under the given keys."""
    try:
        return spec.model_validate(values)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
        lines = [f"{source}: {_describe(spec, finding, under)}" for finding in findings[:_MOST_FINDINGS]]
        raise InputError("\n".join(lines)) from None


def _describe(spec: type[BaseModel], finding: Any, under: Sequence[str]) -> str:
    path = finding["loc"]
    key = ".".join(str(part) for part in (*under, *path)) or "the config"
    given = f"{finding['input']!r:.60}"
    match finding["type"]:
        case "extra_forbidden":
            return f"unknown key '{key}'. {suggestion(str(path[-1]), _keys_at(spec, path[:-1]))}"
        case "missing":
            return f"{key} is required. Add it."
        case "value_error":
            reason = str(finding["ctx"]["error"])
            return f"{key} {reason}" + ("" if reason.endswith((".", "?")) else ".")
        case "literal_error":
            choices = re.findall(r"'([^']*)'", finding["ctx"]["expected"])
            return f"{key} cannot be {given}. {suggestion(str(finding['input']), choices)}"
        case "model_type" | "dict_type":
            return f"{key} must be a mapping of keys to values, not {given}."
    rule = re.sub(r"^\w+ should", "must", finding["msg"])
    return f"{key} {rule}; it is {given}."


def _keys_at(spec: type[BaseModel], path: Sequence[str | int]) -> list[str]:
    for part in path:
        if part in spec.model_fields:
            spec = next(_sections_in(spec.model_fields[str(part)].annotation), spec)
    return [field.alias or name for name, field in spec.model_fields.items()]


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _sections_in(argument)
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
