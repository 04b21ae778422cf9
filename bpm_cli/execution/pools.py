"""Where slices run when not in this process: in workers on this machine. `cluster.py` adds Dask."""

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Protocol

from bpm_cli.errors import RunError
from bpm_cli.execution.worker import Outcome, Parcel, Task, advance_parcel

_SECONDS_BETWEEN_LOOKS = 0.25
"""How soon a worker notices that its parent has gone."""


class Pool(Protocol):
    slice_factor: float
    """How much longer than usual a slice must be to repay sending it."""

    def width(self) -> int:
        """How many slices can run at once just now."""

    def run(self, tasks: list[Task]) -> list[Outcome]:
        """The tasks' outcomes, in order."""


class LocalPool:
    slice_factor = 1.0

    def __init__(self, parcel: Parcel, width: int, stack: ExitStack) -> None:
        import joblib

        self._parcel, self._width = parcel, width
        # Compile here, once, for the very types that the workers will unpack and load from the cache.
        self._parcel.open()
        stack.enter_context(warnings.catch_warnings())
        # Loky replaces a worker whose memory grows, as it does with each page of shared data that it reads.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        warnings.filterwarnings("ignore", ".*input task iterator")  # On the tasks that Ctrl-C cancels.
        stack.enter_context(_cancelling_quietly())
        with joblib.parallel_config("loky", inner_max_num_threads=1, initializer=_serve, initargs=(os.getpid(),)):
            # Copy-on-write, because Numba compiles again for a read-only array.
            parallel = joblib.Parallel(width, batch_size=1, max_nbytes="200K", mmap_mode="c", return_as="generator")
        self._parallel = stack.enter_context(parallel)

    def width(self) -> int:
        return self._width

    def run(self, tasks: list[Task]) -> list[Outcome]:
        import joblib

        # As bytes, or joblib would keep a file of every slice's u until the run ends.
        calls = (joblib.delayed(advance_parcel)(self._parcel, pickle.dumps(task, 5)) for task in tasks)
        try:
            with ExitStack() as stack:
                with _ctrl_c_withheld():  # Returns once the workers are launched and the first tasks sent.
                    outcomes = stack.enter_context(closing(self._parallel(calls)))
                return list(outcomes)
        except BrokenExecutor:
            raise RunError(
                "A worker process was killed, perhaps for want of memory, or it crashed. "
                "If memory is short, lower --jobs."
            ) from None
        except (pickle.PicklingError, OSError) as error:
            raise RunError(
                f"Could not start the workers or share the data with them: {error} "
                "If the temporary folder is full, set JOBLIB_TEMP_FOLDER, or use --jobs 1."
            ) from None


@contextmanager
def _ctrl_c_withheld() -> Iterator[None]:
    """Workers inherit the blocked signal, which protects them while they start, before `_serve` can."""
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it would lift the block.
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@contextmanager
def _cancelling_quietly() -> Iterator[None]:
    """If Ctrl-C comes just as a task is queued, loky's thread kills the workers and then looks for that task."""

    def hook(failure: threading.ExceptHookArgs) -> None:
        if failure.exc_type is not KeyError or getattr(failure.thread, "name", "") != "ExecutorManagerThread":
            earlier(failure)

    earlier, threading.excepthook = threading.excepthook, hook
    try:
        yield
    finally:
        threading.excepthook = earlier


def _serve(parent: int) -> None:
    """Leave Ctrl-C, which reaches the whole process group, to the parent; and end when it does."""

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    if sys.platform == "win32":  # There an orphan keeps the number of its parent.
        import psutil

        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
    else:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)
