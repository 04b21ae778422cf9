"""The process's CPU time, less what Numba has spent compiling or loading from its cache."""

import time
from typing import Any

from numba.core import event


class _CompileTimer(event.Listener):
    def __init__(self) -> None:
        self.depth, self.began, self.total = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        if self.depth == 0:
            self.began = time.process_time()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.total += time.process_time() - self.began


_TIMER = _CompileTimer()
event.register("numba:compiler_lock", _TIMER)


def cpu_clock() -> float:
    return time.process_time() - _TIMER.total
