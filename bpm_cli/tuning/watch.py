"""A set-up that takes long says so, with what is hard and what to change. The clock never changes a choice."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from bpm_cli.compiled.clock import cpu_clock
from bpm_cli.errors import RunError

_PATIENCE = 10.0
"""CPU seconds, compiling left out. Every model that the manual fits is set up in well under this."""
_REPEAT = 3.0
"""It speaks again when the time has grown by this factor."""


class Watch:
    def __init__(self, say: Callable[[str], None] = lambda text: None) -> None:
        self.say, self._began, self._due = say, cpu_clock(), _PATIENCE
        self._wall_began = time.monotonic()
        """The wall clock is far cheaper to read, so it is asked first."""
        self._task = self._difficulty = ""
        self.suspicion = ""
        """A known oddity of the model, which is a likelier reason than any that a task gives."""

    def begin(self, task: str, difficulty: str) -> None:
        """What is being done now, and the likeliest reason if it turns out to be slow."""
        self._task, self._difficulty = task, difficulty
        self()

    def give_up(self) -> NoReturn:
        raise RunError(
            "Set-up has stopped, since no chain could move." + ("" if self.suspicion else f" {self._difficulty}")
        )

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Adds the suspicion, if there is one, to any failure."""
        try:
            yield
        except RunError as error:
            if not self.suspicion:
                raise
            raise RunError(f"{self.suspicion} {error}") from error

    def __call__(self) -> bool:
        """Speak if it is time. Returns False, so that it can serve as a chain's `should_stop`."""
        if time.monotonic() - self._wall_began > self._due and (seconds := cpu_clock() - self._began) > self._due:
            self._due = _REPEAT * seconds
            self.say(
                f"Set-up has taken {seconds:.0f} s so far, and is {self._task}. {self.suspicion or self._difficulty}"
            )
        return False
