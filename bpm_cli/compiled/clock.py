"""The process's CPU time, less what Numba has spent compiling or loading from its cache."""

import sys
import time
from collections.abc import Callable
from typing import Any

from numba.core import event

_WINDOWS_TICK = 1 / 64
"""In seconds. Windows adds to a process's CPU time only so often, so a short chain would seem to take none."""


class FineClock:
    """A CPU clock that ticks, refined by the wall clock wherever the two agree to within a tick."""

    def __init__(self, cpu: Callable[[], float], wall: Callable[[], float], tick: float) -> None:
        self._cpu = cpu
        self._wall = wall
        self._tick = tick
        self._last = cpu(), wall()
        self._seconds = cpu()

    def __call__(self) -> float:
        now = self._cpu(), self._wall()
        cpu_step, wall_step = now[0] - self._last[0], now[1] - self._last[1]
        self._last = now
        self._seconds += wall_step if abs(wall_step - cpu_step) <= self._tick else cpu_step
        return self._seconds


_process_time: Callable[[], float] = time.process_time
if sys.platform == "win32":
    _process_time = FineClock(time.process_time, time.perf_counter, _WINDOWS_TICK)


class _CompileTimer(event.Listener):
    def __init__(self) -> None:
        self.depth = 0
        self.began = 0.0
        self.total = 0.0

    def on_start(self, _: Any) -> None:
        if self.depth == 0:
            self.began = _process_time()
        self.depth += 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.total += _process_time() - self.began


_TIMER = _CompileTimer()
event.register("numba:compiler_lock", _TIMER)


def cpu_clock() -> float:
    return _process_time() - _TIMER.total
