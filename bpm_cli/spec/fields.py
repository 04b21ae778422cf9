"""The base class and field types that every part of a config is written with."""

import math
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

LARGEST_COUNT = 10**12
"""Beyond any run, and still exact as a float."""


class Spec(BaseModel):
    """An immutable section of a config that refuses unknown keys. Its keys' docstrings are the config reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, coerce_numbers_to_str=True)


def to_number(value: Any) -> float:
    """A finite number from a number or from text such as `1e-3` or `1/12`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        top, slash, bottom = value.partition("/") if isinstance(value, str) else (value, "", "")
        number = float(Fraction(float(top)) / Fraction(float(bottom))) if slash else float(top)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"must be a number, not {value!r:.60}") from None
    if not math.isfinite(number):
        raise ValueError(f"must be a finite number, not {value!r}")
    return number


def to_whole(value: Any) -> int:
    """A whole number, which may be written `5e4`."""
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    number = to_number(value)
    if not number.is_integer():
        raise ValueError(f"must be a whole number, not {value!r}")
    return int(number)


def to_word(value: Any) -> Any:
    """A keyword in the spelling that the schema uses: `BPM` is `bpm`, `Random-Walk` is `random_walk`."""
    return value.strip().lower().replace("-", "_").replace(" ", "_") if isinstance(value, str) else value


Word = BeforeValidator(to_word)
Number = Annotated[float, BeforeValidator(to_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(to_number)]
Proportion = Annotated[float, Field(gt=0, lt=1), BeforeValidator(to_number)]
Count = Annotated[int, Field(ge=1, le=LARGEST_COUNT), BeforeValidator(to_whole)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(to_whole)]
