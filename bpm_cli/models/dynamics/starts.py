"""The key `start`, which is a number, a date or the name of a column."""

import datetime
import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from bpm_cli.errors import InputError
from bpm_cli.spec.fields import to_number


def _to_start(value: Any) -> Any:
    if value is None or isinstance(value, datetime.date):
        return value and value.isoformat()
    try:
        return to_number(value)
    except ValueError:
        if isinstance(value, str):
            return value
        raise


Start = Annotated[float | str | None, BeforeValidator(_to_start)]


def is_date(text: str) -> bool:
    if not re.match(r"\d+[-/.]\d+", text):
        return False
    try:
        datetime.datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"model.start: {text!r:.60} is not a date written as 2024-01-31. Write it so.") from None
    return True
