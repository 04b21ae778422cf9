"""Ctrl-C and SIGTERM: both end in `Interrupted`, wherever they strike."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bpm_cli.errors import Interrupted


class Signals:
    def __init__(self) -> None:
        self.count = 0
        self._patient = False

    def handle(self, *_: object) -> None:
        self.count += 1
        if self.count > 1 or not self._patient:
            # Not an Exception, which would pass for a failure of whatever estimator was running.
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold a first signal back until the block ends. A second still acts at once."""
        self._patient = True
        try:
            yield
        finally:
            self._patient = False
        if self.count:
            raise KeyboardInterrupt


@contextmanager
def interruptible() -> Iterator[Signals]:
    signals = Signals()
    if threading.current_thread() is not threading.main_thread():
        yield signals
        return
    hook, repeats = sys.unraisablehook, []

    def repeat_if_swallowed(unraisable: Any) -> None:
        """An exception cannot leave a destructor or a callback from C, and Numba makes many."""
        if unraisable.exc_type is not KeyboardInterrupt:
            return hook(unraisable)
        repeats.append(threading.Timer(0.02, _thread.interrupt_main))
        repeats[-1].start()

    earlier = {number: signal.signal(number, signals.handle) for number in (signal.SIGINT, signal.SIGTERM)}
    sys.unraisablehook = repeat_if_swallowed
    try:
        yield signals
    except BaseException as error:
        # Compiled code and imports report an interrupt as errors of their own.
        if not signals.count or isinstance(error, Interrupted):
            raise
    finally:
        for timer in repeats:
            timer.cancel()
        sys.unraisablehook = hook
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if signals.count:
        raise Interrupted("Interrupted.")
