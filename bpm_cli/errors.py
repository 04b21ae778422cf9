"""The failures that users see as a message and an exit status instead of a traceback."""

import errno
import re
import traceback
from collections.abc import Iterable
from difflib import get_close_matches

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""How the system says that a disk, a quota or a limit on file sizes is exhausted."""
_QUALIFIED = re.compile(
    r"(?:(?P<qualifier>log|half|inverse|truncated|rounded|skew|negative|beta|quasi|hurdle)[_ -]?)?(?P<base>.*)", re.S
)
"""A name, with any word in front that turns one distribution into another."""


class BpmError(Exception):
    """A failure whose message names its cause and what to change."""

    exit_status = 1


class InputError(BpmError):
    """The config, the data or an option was refused."""

    exit_status = 2


class RunError(BpmError):
    """The input was accepted but the run could not finish."""


class EstimatorError(RunError):
    """The estimator raised, or returned NaN or +inf."""


class FailedCheck(InputError, RunError):
    """A model failed under `bpm check`, which refuses it. In a run, the same failure is a plain `RunError`."""


class Interrupted(BpmError):
    """A signal stopped the run, after its chains were checkpointed."""

    exit_status = 130


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else lists the choices."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    listed = list(by_folded.values())
    listing = f"Choose from: {', '.join(listed[:20])}{', ...' if len(listed) > 20 else ''}."
    if not nearest:
        return listing
    if _differ_by_qualifier(word.casefold(), nearest[0]):
        return f"The nearest name, '{by_folded[nearest[0]]}', would make another model. {listing}"
    return f"Did you mean '{by_folded[nearest[0]]}'?"


def _differ_by_qualifier(word: str, other: str) -> bool:
    """As `log_normal` and `normal` do, so that neither is a slip for the other."""
    first, second = _QUALIFIED.fullmatch(word), _QUALIFIED.fullmatch(other)
    assert first and second
    return first["base"] == second["base"] and first["qualifier"] != second["qualifier"]


def failure_message(names: list[str], theta: Iterable[float], outcome: Exception | float) -> str:
    """Where the estimator failed and how, with the traceback from the estimator down."""
    where = ", ".join(f"{name} = {float(value)!r}" for name, value in zip(names, theta, strict=True))
    if isinstance(outcome, BpmError):
        return f"The estimator failed at {where}: {outcome}"
    if isinstance(outcome, Exception):
        frames = outcome.__traceback__.tb_next if outcome.__traceback__ else None
        trace = "".join(traceback.format_exception(type(outcome), outcome, frames))
        return f"The estimator raised an exception at {where}.\n{trace.rstrip()}"
    return f"The log estimate is {outcome} at {where}. It must be a number, or -inf for an estimate of zero."
