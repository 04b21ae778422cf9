"""Precompilation: compiling on the idle cores what this process is about to need.

Numba learns of a kernel only when it is called, so a lone process compiles one after another. At the first kernel
that the cache lacks, this process forks. Each fork tries out later stages of the work, throws the results away, and
leaves their kernels in the cache. A process claims a kernel before it compiles it, so none is compiled twice. A fork
that meets a claimed kernel passes over it to find the next, and from then on compiles kernels without running them.

Nothing but time depends on a fork: whatever it has not compiled when it ends is compiled here.
"""

import os
import signal
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, NoReturn

from numba.core.registry import CPUDispatcher

from bpm_cli.memory import memory_use

if sys.platform == "linux":  # Elsewhere the system's own libraries do not survive a fork.
    import fcntl

Stage = Callable[[], object]

_MOST_FORKS = 3
"""A model has a few large kernels, and more forks would only wait for them."""
_MOST_BYTES = 2**30
"""A fork may need as much memory again, and beside data this large the compiling hardly matters."""
_MOST_SECONDS = 60
"""A fork that takes longer over one stage is stuck or orphaned. It ends, which frees its claims."""


class _Claimed(BaseException):
    """Passes through the handlers of whatever is being precompiled."""


class Precompiler:
    def __init__(self, stages: Sequence[Stage], cores: int, announce: Callable[[], None]) -> None:
        self._stages, self._cores, self._announce = list(stages), cores, announce
        self._begun = self._is_fork = False
        self._claims: IO[bytes] | None = None
        self._forks: list[int] = []
        self._passed_over: Path | None = None

    def claim(self, kernel: Any, path: Path) -> None:
        """Wait until no other process is compiling this kernel. A claim ends with its process, if not before."""
        if not self._begun:
            self._begun = True
            self._announce()
            with suppress(OSError):
                self._fork(type(kernel), path)
        if not self._lock(path, wait=kernel.is_callee or not self._is_fork) and self._is_fork:
            self._passed_over = self._passed_over or path
            raise _Claimed

    def release(self, path: Path | None = None) -> None:
        if self._claims:
            fcntl.lockf(self._claims, fcntl.LOCK_UN, *((1, _byte_of(path)) if path else ()))

    def stop(self) -> None:
        for fork in self._forks:
            with suppress(OSError):
                os.kill(fork, signal.SIGKILL)
                os.waitpid(fork, 0)
        if self._claims:
            self._claims.close()

    def _lock(self, path: Path, wait: bool) -> bool:
        try:
            if self._claims:
                fcntl.lockf(self._claims, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), 1, _byte_of(path))
        except OSError:
            return False
        return True

    def _fork(self, kind: Any, first: Path) -> None:
        if sys.platform != "linux" or self._cores < 2:
            return
        # The present size, since a process inherits its peak from whatever started it.
        if memory_use().resident > _MOST_BYTES:
            return
        self._claims = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock(first, wait=True)
        for index in range(min(self._cores - 1, _MOST_FORKS)):
            with warnings.catch_warnings(action="ignore"):  # Of other threads, which a fork does not wait for.
                fork = os.fork()
            if fork == 0:
                self._serve(kind, self._stages[index:] + self._stages[:index])
            self._forks.append(fork)

    def _serve(self, kind: Any, stages: list[Stage]) -> NoReturn:
        try:
            assert self._claims
            # Let go of the terminal, of pipes and of the results folder's lock, in case the parent is killed.
            nowhere = os.open(os.devnull, os.O_RDWR)
            for held in {int(each.name) for each in Path("/proc/self/fd").iterdir()} - {self._claims.fileno()}:
                os.dup2(nowhere, held)
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
                signal.signal(number, signal.SIG_DFL)
            self._is_fork = True
            kind.__call__ = lambda kernel, *given, **named: self._call(kernel, given, named)
            for stage in stages:
                self._try_stage(stage)
        finally:
            os._exit(0)

    def _try_stage(self, stage: Stage) -> None:
        while True:
            self._passed_over = None
            signal.alarm(_MOST_SECONDS)
            with suppress(Exception, _Claimed):
                stage()
            self.release()
            if not (self._passed_over and self._lock(self._passed_over, wait=True)):
                return
            self.release()

    def _call(self, kernel: Any, given: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """No kernel may run on arrays that an earlier one was to fill, as kernels do not check their indices."""
        with suppress(_Claimed):
            if not self._passed_over:
                return CPUDispatcher.__call__(kernel, *given, **named)
            if len(given) == kernel.py_func.__code__.co_argcount:
                kernel._compile_for_args(*given)
        if (returns := kernel.py_func.__annotations__.get("return")) in (None, float, int, bool):
            return returns and returns()
        raise _Claimed


def _byte_of(path: Path) -> int:
    return zlib.crc32(path.name.encode())


active: ContextVar[Precompiler | None] = ContextVar("active", default=None)


@contextmanager
def precompiling(stages: Sequence[Stage], cores: int, announce: Callable[[], None]) -> Iterator[None]:
    """A stage may fail, and must touch nothing outside its process. With a full cache this does nothing."""
    token = active.set(precompiler := Precompiler(stages, cores, announce))
    try:
        yield
    finally:
        active.reset(token)
        precompiler.stop()
