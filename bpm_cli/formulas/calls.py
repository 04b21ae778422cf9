"""What one call in a formula keeps between the rows that are fitted and new ones."""

from dataclasses import dataclass
from typing import Any

from bpm_cli.conventions import Conventions


@dataclass(frozen=True)
class Call:
    found: dict[str, Any]
    """Such as a mean, knots or levels. It is empty while the fitted rows are evaluated."""
    notes: list[str]
    """Sentences for the user, shared by all the calls of a variable."""
    conventions: Conventions
    spelling: str
    """The call as messages show it."""
    subject: str
    """Its first argument, likewise."""
