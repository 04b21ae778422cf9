"""The failures that users see as a message and an exit status instead of a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class BpmError(Exception):
    """A failure whose message names its cause and what to change."""

    exit_status = 1


class InputError(BpmError):
    """The config, the data or an option was refused."""

    exit_status = 2


class RunError(BpmError):
    """The input was accepted but the run could not finish."""


class Interrupted(BpmError):
    """A signal stopped the run, after its chains were checkpointed."""

    exit_status = 130


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else lists the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    listed = list(by_folded.values())
    return f"Choose from: {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}."
