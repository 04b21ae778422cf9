"""What a file or a frame says of a column beyond its cells."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Contrasts:
    """How a factor is coded: by one of R's functions, or by a matrix with a row for each of its declared levels."""

    name: str = ""
    rows: tuple[tuple[float, ...], ...] = ()
    column_names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Declared:
    levels: tuple[str, ...] = ()
    """A factor's levels in their own order, with those that no row has."""
    is_ordered: bool = False
    contrasts: Contrasts | None = None
    holds_dates: bool = False
    """Whether the cells are dates, with or without a time of day, and spelt as in ISO 8601."""
    zone: str | None = None
    """The time zone of R's POSIXct, which counts in seconds where other dates count in days."""
