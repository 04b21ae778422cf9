"""Progress as whole lines, for a standard error that goes to a file, where no bar can be redrawn."""

from bpm_cli.execution.runner import Outlook

_FIRST_GAP = 15.0
"""Seconds before the first line, so that a short run prints none."""
_LONGEST_GAP = 300.0
"""The gaps double up to this, so that a day's run writes a few hundred lines."""


class LoggedProgress:
    def __init__(self, now: float) -> None:
        self._began = now
        self._gap = _FIRST_GAP
        self._due = now + _FIRST_GAP

    def line(self, outlook: Outlook, now: float) -> str | None:
        """What to print, if it is time to."""
        if now < self._due:
            return None
        self._gap = min(2 * self._gap, _LONGEST_GAP)
        self._due = now + self._gap
        return (
            f"Sampling: {outlook.done:,} of {outlook.total:,} iterations over all chains after "
            f"{_duration(now - self._began)}. About {_duration(outlook.seconds_left)} left until convergence "
            "is checked."
        )


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:,.1f} h"
